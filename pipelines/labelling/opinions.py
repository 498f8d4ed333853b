"""What the first class head and the `buildings` detector say of a whole scene."""

from pathlib import Path
from typing import NamedTuple

import cv2
import torch
from safetensors.torch import load, save
from torch import Tensor

from changen.common.devices import computing_in
from changen.common.files.storage import write_bytes
from changen.detectors.networks.cover import CoverHead
from labelling.crops import Eyes
from labelling.scenes import BUILDINGS, DUBAI, NAIP, Scene

# The side at which a scene is shown. NAIP is enlarged, so that the gaps between houses show.
SHOWN = {NAIP: 384, BUILDINGS: 352, DUBAI: 512}


class Opinions(NamedTuple):
    """Logits, (channels, height, width), each at its own resolution."""

    cover: Tensor
    roofs: Tensor


def opinions_of(scene: Scene, head: CoverHead, eyes: Eyes, folder: Path) -> Opinions:
    """They are kept in the folder."""
    path = folder / f"{scene.key}.safetensors"
    if not path.exists():
        side = SHOWN[scene.part]
        smoothing = cv2.INTER_AREA if side < len(scene.image) else cv2.INTER_CUBIC
        image = cv2.resize(scene.image, (side, side), interpolation=smoothing)
        with torch.no_grad(), computing_in(eyes.detector.precision, eyes.device):
            found = {"cover": head(eyes.maps(image)), "roofs": eyes.roofs(image)}
        path.parent.mkdir(parents=True, exist_ok=True)
        write_bytes(path, save({name: one[0].half().contiguous() for name, one in found.items()}))
    return Opinions(**{name: one.float() for name, one in load(path.read_bytes()).items()})
