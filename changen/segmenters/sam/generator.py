"""All of an image's masks, from a grid of point prompts, by the rules of SAM's own generator.

Objects in overhead images are small. So prompts are taken a patch at a time, and decoded within a
window around their patch. Masks that run out of the window are large ones that many prompts find,
and only a patch's most confident of those are decoded again over the whole image.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol

import torch
import torch.nn.functional as F
from segment_anything.utils.amg import (
    batched_mask_to_box,
    build_point_grid,
    calculate_stability_score,
)
from torch import Tensor
from torch.utils.data import get_worker_info
from torchvision.ops import nms

from changen.common.devices import computing_in, pick_precision
from changen.common.tiles import Image, Region
from changen.segmenters.sam.checkpoints import Checkpoint
from changen.segmenters.sam.decoder import UPSCALE, Decoder, Embedding
from changen.segmenters.sam.original import OriginalSam, load_original

DUPLICATE_BOX_IOU = 0.7
PATCH, MARGIN = 8, 8  # in cells, of which SAM has 64 by 64
LARGE_MASKS_A_PATCH = 2
# Prompts times cells. On a processor, a larger batch no longer fits in the cache.
BATCH_ON_CPU, BATCH_ON_GPU = 2**13, 2**19


class Sam(Protocol):
    model: Any
    decoder: Decoder
    device: torch.device
    precision: str

    def extent(self, image: Image) -> tuple[float, float]:
        """The share of the network's square input that the image fills, across and down."""

    def embed(self, image: Image) -> Embedding: ...

    def prompts(self, points: Tensor) -> Tensor:
        """The tokens of points, which are (x, y) in shares of the network's input."""


def sam_precision(asked: str, device: torch.device) -> str:
    """A CPU takes bf16 only if told to, so that its masks are those of any other CPU.

    SAM was not made for fp16, and a data worker's CPU is not the device that was meant.
    """
    if device.type == "cpu" and (asked == "auto" or get_worker_info()):
        return "fp32"
    return "bf16" if pick_precision(asked, device) == "bf16" else "fp32"


def load_sam(checkpoint: Checkpoint, device: torch.device, precision: str = "fp32") -> Sam:
    precision = sam_precision(precision, device)
    if checkpoint.is_sam2:  # transformers takes seconds to import
        from changen.segmenters.sam.sam2 import Sam2, load_sam2

        return Sam2(load_sam2(checkpoint), device, precision)
    return OriginalSam(load_original(checkpoint), device, precision)


class Candidate(NamedTuple):
    prompt: int
    quality: float
    stability: float
    box: list[int]  # left, top, right and bottom, inclusive, in the decoder's pixels
    corner: tuple[int, int]  # left and top of `logits`
    logits: Tensor  # of the box and a rim of one pixel


@dataclass(frozen=True)
class MaskGenerator:
    sam: Sam
    points_per_side: int
    min_quality: float  # SAM's own prediction of a mask's IoU
    min_stability: float  # the IoU between a mask cut at logit 1 and at logit -1

    @torch.inference_mode()
    def __call__(self, image: Image, embedding: Embedding | None = None) -> Iterator[Region]:
        """Masks may overlap. The most confident comes first."""
        whole, extent = embedding or self.sam.embed(image), self.sam.extent(image)
        found = self.candidates(whole, extent)
        boxes = torch.tensor([one.box for one in found]).view(-1, 4) + torch.tensor([0, 0, 1, 1])
        kept = nms(boxes.float(), torch.tensor([one.quality for one in found]), DUPLICATE_BOX_IOU)
        for number in kept.tolist():
            if (mask := _enlarged(found[number], image, whole, extent)).any():
                yield mask

    @torch.inference_mode()
    def at(self, image: Image, x: int, y: int, embedding: Embedding | None = None) -> Region:
        """The most confident mask of the object at a pixel, whatever the filters say."""
        whole, extent = embedding or self.sam.embed(image), self.sam.extent(image)
        point = torch.tensor([[x / image.shape[1], y / image.shape[0]]]) * torch.tensor(extent)
        found = self._decode(whole, point, [0], _limits(whole, extent), -torch.inf)
        mask = _enlarged(max(found, key=lambda one: one.quality), image, whole, extent)
        mask[y, x] = True  # never empty
        return mask

    def candidates(self, whole: Embedding, extent: tuple[float, float]) -> list[Candidate]:
        """The masks that pass both filters, with their duplicates."""
        points = torch.from_numpy(build_point_grid(self.points_per_side) * extent).float()
        limits, side = _limits(whole, extent), min(whole.side, PATCH + 2 * MARGIN)
        corners = ((points * whole.side).long() // PATCH * PATCH - MARGIN).clamp(
            0, whole.side - side
        )
        found: list[Candidate] = []
        again: set[int] = set()
        for corner in corners.unique(dim=0):
            numbers = (corners == corner).all(1).nonzero()[:, 0].tolist()
            window = whole.window(int(corner[1]), int(corner[0]), side)
            cut: list[Candidate] = []
            for one in self._decode(window, points, numbers, limits, self.min_quality, whole.side):
                (cut if _is_cut(one, window, limits) else found).append(one)
            again |= _most_promising(cut, self.min_stability)
        found += self._decode(whole, points, sorted(again), limits, self.min_quality)
        return [one for one in found if one.stability >= self.min_stability]

    def _decode(
        self,
        view: Embedding,
        points: Tensor,
        numbers: list[int],
        limits: tuple[int, int],
        min_quality: float,
        whole_side: int | None = None,
    ) -> Iterator[Candidate]:
        sam, origin = self.sam, (view.left * UPSCALE, view.top * UPSCALE)
        size = max(
            1, (BATCH_ON_CPU if sam.device.type == "cpu" else BATCH_ON_GPU) // len(view.cells)
        )
        for start in range(0, len(numbers), size):
            batch = numbers[start : start + size]
            clicks = points[batch].to(sam.device)
            tokens = sam.prompts(clicks)  # in fp32, as bf16 cannot tell neighbouring pixels apart
            with computing_in(sam.precision, sam.device):
                cells, filters, quality = sam.decoder.attend(view, tokens)
            wanted = (quality := quality.float()) > min_quality
            useful = wanted.any(1).nonzero()[:, 0]
            if not len(useful):
                continue
            columns, rows = (clicks[useful] * (whole_side or view.side)).long().unbind(1)
            clicked = (rows - view.top) * view.side + columns - view.left
            with computing_in(sam.precision, sam.device):
                logits = sam.decoder.logits(
                    view, cells[useful], filters[useful], wanted[useful], clicked
                ).float()
            logits = logits[:, : limits[1] - origin[1], : limits[0] - origin[0]]
            prompts = [batch[row] for row in wanted.nonzero()[:, 0].tolist()]
            yield from _cropped(logits, prompts, quality[wanted], origin)


def _limits(whole: Embedding, extent: tuple[float, float]) -> tuple[int, int]:
    """The image's width and height in the decoder's pixels."""
    width, height = (max(1, round(share * whole.side * UPSCALE)) for share in extent)
    return width, height


def _cropped(
    logits: Tensor, prompts: list[int], quality: Tensor, origin: tuple[int, int]
) -> Iterator[Candidate]:
    """Thousands of candidates wait for the removal of duplicates, so each keeps only its box."""
    stability = calculate_stability_score(logits, 0.0, 1.0).nan_to_num()
    scores = torch.stack([quality, stability], 1).tolist()
    boxes, (x, y) = batched_mask_to_box(logits > 0).tolist(), origin
    for one, prompt, score, box in zip(logits, prompts, scores, boxes, strict=True):
        left, top = max(0, box[0] - 1), max(0, box[1] - 1)
        placed = [box[0] + x, box[1] + y, box[2] + x, box[3] + y]
        crop = one[top : box[3] + 2, left : box[2] + 2].half()
        yield Candidate(prompt, score[0], score[1], placed, (left + x, top + y), crop)


def _is_cut(found: Candidate, window: Embedding, limits: tuple[int, int]) -> bool:
    """Whether it touches an edge of the window that is no edge of the image."""
    for axis, cell in enumerate((window.left, window.top)):
        start, end = cell * UPSCALE, (cell + window.side) * UPSCALE
        if 0 < start == found.box[axis] or found.box[axis + 2] + 1 == end < limits[axis]:
            return True
    return False


def _most_promising(cut: list[Candidate], min_stability: float) -> set[int]:
    """The prompts of the best few masks that differ from one another."""
    stable = [one for one in cut if one.stability >= min_stability]
    boxes = torch.tensor([one.box for one in stable]).view(-1, 4).float()
    best = nms(boxes, torch.tensor([one.quality for one in stable]), DUPLICATE_BOX_IOU)
    return {stable[number].prompt for number in best[:LARGE_MASKS_A_PATCH].tolist()}


def _enlarged(
    found: Candidate, image: Image, whole: Embedding, extent: tuple[float, float]
) -> Region:
    (left, top), (rows, columns) = found.corner, found.logits.shape
    logits = found.logits.new_full([whole.side * UPSCALE] * 2, -1.0, dtype=torch.float32)
    logits[top : top + rows, left : left + columns] = found.logits
    height, width = image.shape[:2]
    size = round(height / extent[1]), round(width / extent[0])
    logits = F.interpolate(logits[None, None], size, mode="bilinear")
    return (logits[0, 0, :height, :width] > 0).cpu().numpy()
