"""Joins trained detectors into one detector in the package, without their frozen backbone.

python pipelines/bundle_detector.py runs/detector-0 runs/detector-1 buildings --gsd 0.3 0.6

With --classes, the head that train_classes.py has made gives the classes, and the detectors have a
say in the change alone.
"""

import argparse
from dataclasses import replace
from pathlib import Path

import torch
from labelling.learning import WIDTH, load_head

from changen.detectors.encoders.encoder import PRETRAINED
from changen.detectors.networks.cover import WithCover
from changen.detectors.networks.network import VIEW_COUNTS, ChangeNetwork, Ensemble
from changen.detectors.networks.trained import (
    BUNDLED_DETECTORS,
    fetched_weights,
    load_network,
    save_detector,
)
from changen.imagery.labels.legend import OPENEARTHMAP


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("trained", type=Path, nargs="+")
    parser.add_argument("name")
    parser.add_argument("--gsd", type=float, nargs=2, help="the metres a pixel that it has learned")
    parser.add_argument("--views", type=int, choices=VIEW_COUNTS)
    parser.add_argument("--cell", type=int, help="the pixels along a cell of the transformer")
    parser.add_argument("--classes", type=Path, help="a class head of land cover")
    parser.add_argument("--into", type=Path, default=BUNDLED_DETECTORS)
    arguments = parser.parse_args()
    configs, members = zip(*map(load_network, arguments.trained), strict=True)
    if len({replace(config, gsd=None, classes=()) for config in configs}) > 1:
        parser.error("The detectors must be of one recipe.")
    if not arguments.classes and len({config.classes for config in configs}) > 1:
        parser.error("The detectors must have the same classes.")
    for member in members[1:]:
        torch.testing.assert_close(member.backbone.state_dict(), members[0].backbone.state_dict())
    config = replace(
        configs[0],
        members=len(members),
        fetches_backbone=True,
        gsd=tuple(arguments.gsd) if arguments.gsd else configs[0].gsd,
        views=arguments.views or configs[0].views,
        cell=arguments.cell or configs[0].cell,
    )
    if arguments.classes:
        config = replace(config, classes=OPENEARTHMAP.names, cover_width=WIDTH)
        for member in members:
            member.class_head = None
        network: ChangeNetwork = WithCover(list(members), load_head(arguments.classes).cpu())
        for name in ("members", "cover"):  # to keep the package small
            network.get_submodule(name).half()
    else:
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
