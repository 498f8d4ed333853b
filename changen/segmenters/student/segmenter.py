"""The default segmenter. Its weights ship with the package."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import cv2
import numpy as np
from numpy.typing import NDArray

from changen.common.regions import contours_of
from changen.common.tiles import Image, Instances
from changen.segmenters.objects import tidied
from changen.segmenters.segmenter import Loaded, Segmenter

WEIGHTS_NAME = "student.safetensors"
BUNDLED_WEIGHTS = Path(__file__).parents[2] / "models" / "student" / WEIGHTS_NAME
BATCH_ON_CPU, BATCH_ON_GPU = 1, 8
Floats = NDArray[np.float32]

MIN_CORE = 0.45  # of a seed, the pixel from which an object is grown
MIN_INSIDE = 0.4
MIN_AGREEMENT = 0.35  # the IoU between a pixel's box and its seed's
SAME_OBJECT = 0.25  # a seed whose box has this IoU with a better one's is passed over
# Every pixel proposes some box, even in a lawn. An object has a border that the network sees too.
MIN_BORDER = 0.3
RIM = 3


class StudentSegmenter(Segmenter):
    block, network_method = 512, "fields"

    def __init__(self, device: str = "auto", weights: Path = BUNDLED_WEIGHTS) -> None:
        self.weights, self._network = weights, Loaded(self._load, device)
        self._device = device
        # Models are trained on these contours: other weights or grouping need another version.
        self.record: dict[str, Any] = {"name": "student", "version": 1}

    @property
    def batch_size(self) -> int:
        from changen.common.devices import pick_device

        return _batch_on(pick_device(self._device))

    def __call__(self, image: Image) -> Instances:
        return self.many([image])[0]

    def many(self, images: Sequence[Image]) -> list[Instances]:
        return [group(fields) for fields in self.fields(images)]

    def fields(self, images: Sequence[Image]) -> list[np.ndarray]:
        """The network's seven outputs at each image's own size, as shares and pixels.

        Whole blocks always go in a batch of one size, and other images alone. So an image's
        rounding does not depend on its company.
        """
        size = _batch_on(self._network().head.weight.device)
        found: dict[int, np.ndarray] = {}
        whole = [at for at, one in enumerate(images) if one.shape[:2] == (self.block, self.block)]
        for start in range(0, len(whole), size):
            places = whole[start : start + size]
            found |= dict(zip(places, self._pass([images[at] for at in places], size), strict=True))
        return [
            found[at] if at in found else self._pass([one], 1)[0] for at, one in enumerate(images)
        ]

    def _pass(self, images: list[Image], size: int) -> np.ndarray:
        import torch
        import torch.nn.functional as F

        from changen.common.devices import computing_in
        from changen.segmenters.student.network import COARSEST, STRIDE

        network, (height, width) = self._network(), images[0].shape[:2]
        device = network.head.weight.device
        margins = [(0, size - len(images)), (0, -height % COARSEST), (0, -width % COARSEST), (0, 0)]
        pixels = torch.from_numpy(np.pad(np.stack(images), margins, "edge"))
        with torch.inference_mode(), computing_in("fp32", device):
            *logits, reach = network(pixels.to(device))
            fields = torch.cat([torch.cat(logits, 1).sigmoid(), reach * STRIDE], 1)[: len(images)]
            fields = F.interpolate(fields, scale_factor=float(STRIDE), mode="bilinear")
        return fields[..., :height, :width].contiguous().cpu().numpy()

    def _load(self, device: Any) -> Any:
        import torch
        from safetensors.torch import load_file

        from changen.segmenters.student.network import StudentNetwork

        with torch.device("meta"):  # so that the caller's random state is left alone
            network = StudentNetwork()
        network.load_state_dict(load_file(self.weights, backend="pread"), assign=True)
        return network.float().to(device).eval()


def _batch_on(device: Any) -> int:
    return BATCH_ON_CPU if device.type == "cpu" else BATCH_ON_GPU


def group(fields: Floats) -> Instances:
    """From the network's `Fields`, (7, height, width): three shares, then the reach in pixels."""
    (inside, border, core), reach = fields[:3], fields[3:]
    y, x = np.indices(core.shape, np.float32) + 0.5
    boxes = np.stack([x - reach[0], y - reach[1], x + reach[2], y + reach[3]])
    ids, best = np.zeros(core.shape, np.uint16), np.full(core.shape, MIN_AGREEMENT, np.float32)
    best[inside < MIN_INSIDE] = np.inf
    for number, box in enumerate(_seed_boxes(core, boxes), 1):
        left, top, right, bottom = np.round(box + np.array([-RIM, -RIM, RIM, RIM])).astype(int)
        place = slice(max(0, top), bottom), slice(max(0, left), right)
        agreement = _iou(box[:, None, None], boxes[:, *place])
        won = agreement > best[place]
        ids[place][won], best[place][won] = number, agreement[won]
    outlines = contours_of(ids) > 0
    lengths = np.bincount(ids[outlines], minlength=ids.max() + 1)
    seen = np.bincount(ids[outlines], border[outlines], len(lengths))
    return tidied(np.where((seen >= MIN_BORDER * lengths)[ids], ids, 0))


def _seed_boxes(core: Floats, boxes: Floats) -> list[Floats]:
    peaks = (core >= cv2.dilate(core, np.ones((5, 5), np.uint8))) & (core > MIN_CORE)
    waiting = boxes[:, peaks][:, np.argsort(-core[peaks], kind="stable")]
    kept: list[Floats] = []
    while waiting.size and len(kept) < np.iinfo(np.uint16).max:
        kept.append(waiting[:, 0])
        waiting = waiting[:, 1:][:, _iou(waiting[:, :1], waiting[:, 1:]) < SAME_OBJECT]
    return kept


def _iou(first: Floats, second: Floats) -> Floats:
    """Of boxes whose left, top, right and bottom lie along the first axis."""
    common = (np.minimum(first[2:], second[2:]) - np.maximum(first[:2], second[:2])).clip(0).prod(0)
    areas = (first[2:] - first[:2]).prod(0) + (second[2:] - second[:2]).prod(0)
    return common / (areas - common + 1e-6)
