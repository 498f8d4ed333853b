"""Copies a trained detector into the package, without its frozen backbone.

python pipelines/bundle_detector.py runs/detector buildings
"""

import argparse
from dataclasses import replace
from pathlib import Path
from typing import Any

from changen.detectors.networks.trained import BUNDLED_DETECTORS, load_network, save_detector

# The source's pixels are of about 0.3 m, and pairs are cut at up to 2.5 times that.
FACTS: dict[str, dict[str, Any]] = {"buildings": {"gsd": (0.3, 0.6)}}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("trained", type=Path)
    parser.add_argument("name", choices=FACTS)
    parser.add_argument("--into", type=Path, default=BUNDLED_DETECTORS)
    arguments = parser.parse_args()
    card, network = load_network(arguments.trained)
    folder = arguments.into / arguments.name
    folder.mkdir(parents=True, exist_ok=True)
    save_detector(replace(card, fetches_backbone=True, **FACTS[arguments.name]), network, folder)
    load_network(folder)  # refuses a backbone that has learned, and so is no longer the hub's


if __name__ == "__main__":
    main()
