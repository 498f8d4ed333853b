"""Joins trained detectors into one detector in the package, without their frozen backbone.

python pipelines/bundle_detector.py runs/detector-0 runs/detector-1 buildings --gsd 0.3 0.6

Detectors without classes may follow those with classes. They have a say in the change alone.
"""

import argparse
from dataclasses import replace
from pathlib import Path

import torch

from changen.detectors.encoders.encoder import PRETRAINED
from changen.detectors.networks.network import VIEW_COUNTS, Ensemble
from changen.detectors.networks.trained import (
    BUNDLED_DETECTORS,
    fetched_weights,
    load_network,
    save_detector,
)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("trained", type=Path, nargs="+")
    parser.add_argument("name")
    parser.add_argument("--gsd", type=float, nargs=2, help="the metres a pixel that it has learned")
    parser.add_argument("--views", type=int, choices=VIEW_COUNTS)
    parser.add_argument("--cell", type=int, help="the pixels along a cell of the transformer")
    parser.add_argument("--into", type=Path, default=BUNDLED_DETECTORS)
    arguments = parser.parse_args()
    configs, members = zip(*map(load_network, arguments.trained), strict=True)
    if len({replace(config, gsd=None, classes=()) for config in configs}) > 1:
        parser.error("The detectors must be of one recipe.")
    classless = sum(config.classes != configs[0].classes for config in configs)
    if any(config.classes for config in configs[len(configs) - classless :]):
        parser.error("Detectors without classes come last, and the others must have the same.")
    for member in members[1:]:
        torch.testing.assert_close(member.backbone.state_dict(), members[0].backbone.state_dict())
    config = replace(
        configs[0],
        members=len(members),
        classless_members=classless,
        fetches_backbone=True,
        gsd=tuple(arguments.gsd) if arguments.gsd else configs[0].gsd,
        views=arguments.views or configs[0].views,
        cell=arguments.cell or configs[0].cell,
    )
    network = Ensemble(list(members)) if len(members) > 1 else members[0]
    # The config holds the checksum of the hub's weights, which a moving average may have rounded.
    published = fetched_weights(configs[0].build(PRETRAINED))
    torch.testing.assert_close(fetched_weights(network), published)  # so it has not learned
    network.load_state_dict(published, strict=False)
    folder = arguments.into / arguments.name
    folder.mkdir(parents=True, exist_ok=True)
    save_detector(config, network, folder)
    load_network(folder)


if __name__ == "__main__":
    main()
