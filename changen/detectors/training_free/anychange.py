"""AnyChange (Zheng et al., 2024): change by bitemporal latent matching, without training."""

import copy
from collections.abc import Iterator, Sequence
from typing import NamedTuple, Protocol, Self

import numpy as np
import torch
from scipy import sparse

from changen.common.errors import require
from changen.common.tiles import Image, Region
from changen.detectors.encoders.features import SAM_WINDOWS, Features
from changen.detectors.proposals import (
    Floats,
    Masks,
    Point,
    Proposals,
    angles_between,
    centred_in,
    highest,
    mask_embeddings,
    masks_of_ids,
    masks_of_regions,
    unit,
)
from changen.detectors.settings import MappingSettings
from changen.detectors.training_free.thresholds import Otsu, differing
from changen.detectors.windows import (
    Frame,
    Mapper,
    Measured,
    Measurements,
    Piece,
    thresholded_piece,
)
from changen.imagery.dates.two_dates import TwoDates
from changen.segmenters.regions import RegionSegmenter
from changen.segmenters.sam.decoder import Embedding
from changen.segmenters.sam.generator import MaskGenerator, Sam
from changen.segmenters.sam.original import OriginalSam

# AnyChange's appendix B.1.
POINTS_PER_SIDE, MIN_QUALITY, MIN_STABILITY = 64, 0.5, 0.8
STRAIGHT = 180.0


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


class AnyChange(Mapper):
    """Selection is over a whole scene, so each window's proposals wait on disk until it is made."""

    finds_instances = True

    def __init__(self, proposer: Proposer, settings: MappingSettings) -> None:
        super().__init__(settings.tile, settings.overlap, proposer.windows)
        self.proposer, self.settings = proposer, settings
        self.points: Sequence[Point] = ()

    def like(self, points: Sequence[Point]) -> Self:
        """A detector that keeps only changes of objects like those at `points`."""
        twin = copy.copy(self)
        twin.points = points
        return twin

    def measure(self, dates: TwoDates, frame: Frame) -> Measured:
        proposals, clicked = self._match(dates, frame)
        return proposals.as_arrays() | {"clicked": np.array(clicked, np.float32)}

    def decide(self, dates: TwoDates, measurements: Measurements) -> Iterator[Piece]:
        angles, clicked = [], []
        for _, measured in measurements():
            angles.append(measured["angles"][measured["owned"]])
            clicked += list(measured["clicked"])
        least = self._least_angle(np.concatenate(angles))

        def changes() -> Iterator[tuple[Frame, Proposals]]:
            for frame, measured in measurements():
                proposals = Proposals.of_arrays(measured)
                # Otsu's method splits the angles even of pure noise.
                differs = proposals.masks @ differing(*dates.read(frame.window)[:2]).ravel() > 0
                yield frame, proposals.take((proposals.angles >= least) & differs)

        if clicked:
            query = unit(np.mean(clicked, axis=0))
            widest = self._widest_angle(query, (one for _, one in changes()))
        for frame, one in changes():
            if clicked:
                one = one.take(angles_between(one.embeddings, query) < widest)
            turned = highest(one.masks, one.angles, (frame.window.height, frame.window.width))
            yield thresholded_piece(dates, frame, turned[frame.inner], least, one)

    def _match(self, dates: TwoDates, frame: Frame) -> tuple[Proposals, list[Floats]]:
        """Both dates' proposals, each compared with its place on the other; and clicked objects."""
        *images, no_data = dates.read(frame.window)
        here = [point for point in self.points if point.lies_in(frame.kept)]
        clicks: tuple[list[tuple[int, int]], ...] = [], []
        for x, y, date in here:
            row, column = y - frame.window.y, x - frame.window.x
            require(not no_data[row, column], f"The point {x},{y} has no data in {dates.name}.")
            clicks[date - 1].append((column, row))
        found, shape = list(map(self.proposer, images, clicks)), no_data.shape
        each = [_with_data(one.masks, no_data) for one in found]
        masks = sparse.vstack(each, format="csr")
        found_on = np.repeat(np.array([1, 2], np.int8), [one.shape[0] for one in each])
        before, after = (mask_embeddings(masks, one.cells, shape) for one in found)
        own = np.where(found_on[:, None] == 1, before, after)
        owned = centred_in(masks, shape, frame.inner)
        clicked = [mask_embeddings(at, one.cells, shape)[0] for one in found for at in one.clicked]
        return Proposals(masks, found_on, own, angles_between(before, after), owned), clicked

    def _least_angle(self, angles: Floats) -> float:
        if self.settings.angle is not None:
            return self.settings.angle
        if self.settings.top_k is not None:
            return float(np.sort(angles[angles > 0])[-self.settings.top_k :].min(initial=np.inf))
        otsu = Otsu(STRAIGHT)
        otsu.add(angles)
        return otsu.highest_threshold()  # between real dates, the middle group is the season

    def _widest_angle(self, query: Floats, changes: Iterator[Proposals]) -> float:
        if self.settings.point_angle is not None:
            return self.settings.point_angle
        otsu = Otsu(STRAIGHT)
        for one in changes:
            otsu.add(angles_between(one.embeddings[one.owned], query))
        return otsu.threshold()


def _with_data(masks: sparse.csr_array, no_data: Region) -> sparse.csr_array:
    """Those that lie mostly on data."""
    return masks.tocsr()[2 * (masks @ no_data.ravel()) < masks.sum(axis=1)]
