"""Copies a trained model into the package, in half precision.

python pipelines/bundle_model.py runs/buildings buildings
"""

import argparse
from pathlib import Path
from typing import Any

from changen.generator.catalog import BUNDLED
from changen.generator.folder import load_model, save_model

# What `changen synth` uses with each model, unless told otherwise.
SAMPLING: dict[str, dict[str, Any]] = {
    "buildings": {
        "steps": 7,
        "guidance_ratio": 1.0,
        "condition_scale": 2.0,
        "margin": 2,
        "object_focus": 1.0,
        "zoom_out": 2.5,
        "removal_limit": 1.0,
        "creation_weight": 0.3,
        "redevelopment": 0.6,
    },
    "contours": {
        "steps": 8,
        "guidance_ratio": 0.8,
        "condition_scale": 1.5,
        "margin": 2,
        "salience": 4.0,
    },
    "landcover": {"steps": 10, "guidance_ratio": 0.8, "condition_scale": 1.5, "margin": 2},
}
# Below 1, more steps fall at low noise, where the detail of guided ground is kept or lost.
SHIFTS = {"buildings": 0.4}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("trained", type=Path)
    parser.add_argument("name", choices=SAMPLING)
    parser.add_argument("--into", type=Path, default=BUNDLED, help="the package's models/")
    arguments = parser.parse_args()
    pipeline = load_model(arguments.trained).replace(defaults=SAMPLING[arguments.name])
    if shift := SHIFTS.get(arguments.name):
        usual = pipeline.scheduler
        pipeline = pipeline.replace(scheduler=usual.from_config(usual.config, shift=shift))
    pipeline.transformer.half()
    save_model(pipeline, arguments.into / arguments.name)


if __name__ == "__main__":
    main()
