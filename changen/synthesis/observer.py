"""A trained detector that synthesis asks: for a date's classes, and for real change in revisits."""

import hashlib
import threading
from functools import cached_property

import numpy as np
import torch
import torch.nn.functional as F
from numpy.typing import NDArray

from changen.common.devices import computing_in, pick_device, pick_precision
from changen.common.files.storage import sha256_of
from changen.common.regions import distance_to
from changen.common.tiles import IGNORE, Image, Mask, Region
from changen.detectors.networks.network import ChangeNetwork, Logits
from changen.detectors.networks.trained import (
    CONFIG_NAME,
    WEIGHTS_NAME,
    class_ids,
    find_detector,
    load_network,
    read_config,
)

SMOOTHING = 3  # pixels; it keeps specks out of the masks
SUSPECT, RIM, SUSPECT_MARGIN = 0.15, 4, 3  # a probability, and pixels


class Observer:
    """Any thread may ask it. It is loaded when it is first needed."""

    def __init__(self, name: str, device: str, precision: str) -> None:
        self.folder = find_detector(name)
        self.config, self.device = read_config(self.folder), pick_device(device)
        self._precision, self._lock = pick_precision(precision, self.device), threading.Lock()

    @cached_property
    def fingerprint(self) -> str:
        sums = "".join(sha256_of(self.folder / name) for name in (CONFIG_NAME, WEIGHTS_NAME))
        return hashlib.sha256(sums.encode()).hexdigest()

    @property
    def record(self) -> str:
        """For a manifest. A folder's name is left out, so that the detector may be moved."""
        return f"detector {self.fingerprint[:12]}"

    def zoom_for(self, metres: float | None) -> float:
        """What brings pixels of this size into the range that it has learned."""
        gsd = self.config.gsd
        return metres / float(np.clip(metres, *gsd)) if metres and gsd else 1.0

    def change(self, first: Image, second: Image) -> NDArray[np.float32]:
        """The probability."""
        return self._logits(first, second).change[0, 0].sigmoid().cpu().numpy()

    def classes(self, image: Image) -> Mask:
        """It takes two dates, so the second is a mirrored view of the first."""
        classes = self._logits(image, image[::-1, ::-1]).classes
        assert classes is not None
        mean = (classes[0, 0] + classes[0, 1].flip(1, 2)) / 2
        logits = F.avg_pool2d(mean, SMOOTHING, 1, SMOOTHING // 2, count_include_pad=False).cpu()
        mask = class_ids(logits).byte().numpy()
        if len(logits) == 1:
            mask[_doubtful_ground(logits[0].sigmoid().numpy())] = IGNORE
        return mask

    @cached_property
    def _network(self) -> ChangeNetwork:
        return load_network(self.folder)[1].to(self.device).eval()

    def _logits(self, *dates: Image) -> Logits:
        pair = torch.from_numpy(np.stack(dates))[None].to(self.device)
        with self._lock:
            network = self._network
        with torch.inference_mode(), computing_in(self._precision, self.device):
            return network(pair)


def _doubtful_ground(probability: NDArray[np.float32]) -> Region:
    """An object that is missed and left as ground would be painted over, and stand as a ghost."""
    away = distance_to(probability > 0.5)
    return (distance_to((probability > SUSPECT) & (away > RIM)) <= SUSPECT_MARGIN) & (away > 0)
