"""Model-labels images with a detector's classes, as a source for `pool_imagery.py`.

python pipelines/label_images.py buildings DATA/naip-revisits/B runs/naip-buildings

The detector is a bundled one or a folder. Each image is labelled whole, so they must be small
tiles. Running the command again resumes.
"""

import argparse
from pathlib import Path

import numpy as np
import torch
import torch.nn.functional as F
from numpy.typing import NDArray

from changen.common.devices import pick_device
from changen.common.files.storage import link_or_copy, write_bytes
from changen.common.regions import distance_to
from changen.common.tiles import IGNORE, Region, Window
from changen.detectors.networks.trained import class_ids, find_detector, load_network
from changen.imagery.open_source import open_source
from changen.imagery.scene import OpenScene
from changen.imagery.settings import SourceSettings
from changen.shards.sample import encode_png

SMOOTHING = 5  # pixels; it keeps specks out of the masks
SUSPECT, RIM, SUSPECT_MARGIN = 0.15, 4, 3  # a probability, and pixels


def doubtful_ground(probability: NDArray[np.float32]) -> Region:
    """An object that is missed and left as ground would teach a generator to paint ghosts."""
    away = distance_to(probability > 0.5)
    return (distance_to((probability > SUSPECT) & (away > RIM)) <= SUSPECT_MARGIN) & (away > 0)


@torch.inference_mode()
def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("detector", type=find_detector)
    for argument in ("images", "out"):
        parser.add_argument(argument, type=Path)
    options = parser.parse_args()
    device, (config, network) = pick_device(), load_network(options.detector)
    network.to(device).eval()
    source = open_source(SourceSettings(source=str(options.images), segmenter="student"))
    for folder in ("images", "masks"):
        (options.out / folder).mkdir(parents=True, exist_ok=True)
    for scene in source.scenes:
        name = Path(scene.image.replace("/", "_"))
        if (options.out / "images" / name).exists():
            continue
        opened = OpenScene(source, scene)
        tile = opened.read(Window(0, 0, opened.width, opened.height))
        # A detector takes two dates, so the second is a mirrored view of the first.
        image = torch.from_numpy(tile.image).to(device)
        plain, mirrored = network(torch.stack([image, image.flip(0, 1)])[None]).classes[0]
        logits = F.avg_pool2d(plain + mirrored.flip(1, 2), SMOOTHING, 1, SMOOTHING // 2)
        mask = class_ids(logits).byte().cpu().numpy()
        if len(logits) == 1:
            mask[doubtful_ground(logits[0].div(2).sigmoid().cpu().numpy())] = IGNORE
        mask[tile.no_data] = IGNORE
        write_bytes(options.out / "masks" / f"{name.stem}.png", encode_png(mask))
        link_or_copy(source.root / scene.image, options.out / "images" / name)
    write_bytes(options.out / "classes.txt", "\n".join([*config.classes, ""]).encode())


if __name__ == "__main__":
    main()
