"""Where AnyChange's masks and their features come from."""

from typing import NamedTuple, Protocol

import torch

from changen.common.tiles import Image
from changen.detectors.encoders.features import SAM_WINDOWS, Features
from changen.detectors.proposals import Floats, Masks, masks_of_ids, masks_of_regions
from changen.segmenters.regions import RegionSegmenter
from changen.segmenters.sam.decoder import Embedding
from changen.segmenters.sam.generator import MaskGenerator, Sam
from changen.segmenters.sam.original import OriginalSam

# AnyChange's appendix B.1.
POINTS_PER_SIDE, MIN_QUALITY, MIN_STABILITY = 64, 0.5, 0.8


class Proposed(NamedTuple):
    cells: Floats  # (rows, columns, width), which cover the image exactly
    masks: Masks
    clicked: list[Masks]  # the one mask of the object at each given pixel


class Proposer(Protocol):
    windows: tuple[int, int]  # the tile and overlap that suit it

    def __call__(self, image: Image, clicks: list[tuple[int, int]]) -> Proposed: ...


class RegionProposer:
    def __init__(self, features: Features) -> None:
        self._segment, self._features, self.windows = RegionSegmenter(), features, features.windows

    def __call__(self, image: Image, clicks: list[tuple[int, int]]) -> Proposed:
        ids = self._segment(image)
        clicked = [masks_of_ids(ids == ids[y, x]) for x, y in clicks]
        return Proposed(self._features(image), masks_of_ids(ids), clicked)


class SamProposer:
    """Without other `features`, one pass of SAM's encoder gives both masks and features."""

    def __init__(self, sam: Sam, points_per_side: int | None, features: Features | None) -> None:
        points = points_per_side or POINTS_PER_SIDE
        self._sam, self._generator = sam, MaskGenerator(sam, points, MIN_QUALITY, MIN_STABILITY)
        self._features, self.windows = features, features.windows if features else SAM_WINDOWS

    @torch.inference_mode()
    def __call__(self, image: Image, clicks: list[tuple[int, int]]) -> Proposed:
        embedding, generator = self._sam.embed(image), self._generator
        return Proposed(
            self._features(image) if self._features else self._own_cells(image, embedding),
            masks_of_regions(generator(image, embedding), image.shape),
            [masks_of_regions([generator.at(image, *at, embedding)], image.shape) for at in clicks],
        )

    def _own_cells(self, image: Image, embedding: Embedding) -> Floats:
        """Without the constants that all cells share, as in the paper."""
        model, side = self._sam.model, embedding.side
        cells = embedding.cells - model.prompt_encoder.no_mask_embed.weight
        if isinstance(self._sam, OriginalSam):
            norm = model.image_encoder.neck[-1]
            cells = (cells - norm.bias) / norm.weight
        else:
            cells = cells - model.no_memory_embedding[0]
        columns, rows = (max(1, round(share * side)) for share in self._sam.extent(image))
        return cells.view(side, side, -1)[:rows, :columns].contiguous().cpu().numpy()
