"""Copies a trained model into the package, in half precision.

python pipelines/bundle_model.py runs/buildings buildings
python pipelines/bundle_model.py runs/trunk trunk --into pipelines
"""

import argparse
from pathlib import Path

from changen.generator.catalog import BUNDLED
from changen.generator.folder import load_model, save_model

# By default these only repaint sketches, which needs no classifier-free guidance.
SAMPLING = {name: {"steps": 5, "condition_scale": 1.0} for name in ("landcover", "contours")}
# At a scale of 2, the roofs of these are overexposed.
SAMPLING |= {name: {"steps": 5, "condition_scale": 1.5} for name in ("buildings", "trunk")}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("trained", type=Path)
    parser.add_argument("name")
    parser.add_argument("--into", type=Path, default=BUNDLED, help="the package's models/")
    arguments = parser.parse_args()
    pipeline = load_model(arguments.trained)
    fast = {"fast": True} if pipeline.fast_transformer else {}
    defaults = pipeline.config["defaults"] | SAMPLING.get(arguments.name, {}) | fast
    pipeline = pipeline.replace(defaults=defaults)
    for network in filter(None, (pipeline.transformer, pipeline.fast_transformer)):
        network.half()
    save_model(pipeline, arguments.into / arguments.name)


if __name__ == "__main__":
    main()
