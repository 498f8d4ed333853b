"""Model-labels images with a detector's land-cover classes, as a source for `pool_imagery.py`.

python pipelines/label_land_cover.py runs/labeller DATA/naip-revisits/B runs/naip-labelled

The detector comes from `changen train-detector` on labelled single dates. Each image is labelled
whole, so they must be small tiles. Running the command again resumes.
"""

import argparse
from pathlib import Path

import torch
import torch.nn.functional as F

from changen.common.devices import pick_device
from changen.common.files.storage import link_or_copy, write_bytes
from changen.common.tiles import IGNORE, Window
from changen.detectors.networks.trained import load_network
from changen.imagery.open_source import open_source
from changen.imagery.scene import OpenScene
from changen.imagery.settings import SourceSettings
from changen.shards.sample import encode_mask

SMOOTHING = 5  # pixels; it keeps specks out of the masks


@torch.inference_mode()
def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    for argument in ("detector", "images", "out"):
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
        mask = logits.argmax(0).byte().cpu().numpy()
        mask[tile.no_data] = IGNORE
        write_bytes(options.out / "masks" / f"{name.stem}.png", encode_mask(mask))
        link_or_copy(source.root / scene.image, options.out / "images" / name)
    write_bytes(options.out / "classes.txt", "\n".join([*config.classes, ""]).encode())


if __name__ == "__main__":
    main()
