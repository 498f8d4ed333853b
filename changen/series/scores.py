"""How persistent a change is, from each frame's nearness to the end of its series."""

from collections.abc import Sequence
from itertools import groupby, product
from typing import NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray
from scipy.stats import spearmanr
from torch import Tensor

from changen.common.errors import require
from changen.common.tiles import Window
from changen.series.orderer import Orderer, Patch
from changen.series.reading import ANCHOR, Collection
from changen.series.settings import SeriesSettings

BATCH_PIXELS = 2**18
PATCHES_A_SIDE, SMALLEST_PATCH = 4, 32


class Scored(NamedTuple):
    patch: Patch
    nearness: NDArray[np.float64]  # of each frame: 0 like the first three, 1 like the last three
    pivot: float
    last_before: int  # the frame after which the pivot lies
    spearman: float


def pivot(nearness: NDArray[np.float64]) -> tuple[float, int]:
    """The largest gap between the means before and after a cut, and the last frame before it."""
    counts, sums = np.arange(1, len(nearness)), nearness.cumsum()
    gaps = np.abs(sums[:-1] / counts - (sums[-1] - sums[:-1]) / counts[::-1])
    return float(gaps.max()), int(gaps.argmax())


def spearman(nearness: NDArray[np.float64]) -> float:
    return float(spearmanr(np.arange(len(nearness)), nearness)[0]) if np.ptp(nearness) else 0.0


def anchors(length: int, query: int) -> tuple[list[int], list[int]]:
    """The first and last three frames but the query, which would only find itself there."""
    others = [frame for frame in range(length) if frame != query]
    return others[:ANCHOR], others[-ANCHOR:]


def quarters(patch: Patch) -> list[Patch]:
    """Up to 4 x 4 patches that cover it, none narrower than `SMALLEST_PATCH`."""

    def spans(start: int, length: int) -> list[tuple[int, int]]:
        count = max(1, min(PATCHES_A_SIDE, length // SMALLEST_PATCH))
        cuts = [start + length * number // count for number in range(count + 1)]
        return [(cuts[number], cuts[number + 1] - cuts[number]) for number in range(count)]

    x, y, width, height = patch.window
    grid = product(spans(y, height), spans(x, width))
    return [
        Patch(patch.series, Window(left, top, across, down)) for (top, down), (left, across) in grid
    ]


def crops_over(window: Window, side: int) -> list[Window]:
    """The fewest evenly spaced crops of at most `side` that cover it."""

    def starts(start: int, length: int) -> list[int]:
        places = np.linspace(start, start + max(0, length - side), -(-length // side))
        return [round(place) for place in places]

    x, y, width, height = window
    grid = product(starts(y, height), starts(x, width))
    return [Window(left, top, min(side, width), min(side, height)) for top, left in grid]


@torch.inference_mode()
def score_patches(
    network: Orderer,
    data: Collection,
    patches: Sequence[Patch],
    usual_crop: int = SeriesSettings.model_fields["size"].default,
) -> list[Scored]:
    """From the highest pivot down.

    Logits are averaged over crops like those of training, in which every cell lay near the
    padding. On a whole image the network meets cells of another kind, and answers at random.
    """
    device, scored = next(network.parameters()).device, []
    for number, own in groupby(sorted(patches), lambda patch: patch.series):
        length = data.series[number].length
        frames = torch.from_numpy(np.stack(data.read(number, range(length)))).to(device)
        ends = torch.tensor([anchors(length, query) for query in range(length)], device=device)
        for patch in own:
            crops = crops_over(patch.window, network.crop or usual_crop)
            logits = torch.stack([_logits(network, frames[:, *one.slices], ends) for one in crops])
            nearness = logits.mean(0).cpu().double().sigmoid().numpy()
            require(
                bool(np.isfinite(nearness).all()), "The network yields NaN. Try --precision fp32."
            )
            scored.append(Scored(patch, nearness, *pivot(nearness), spearman(nearness)))
    return sorted(scored, key=lambda one: -one.pivot)


def _logits(network: Orderer, frames: Tensor, ends: Tensor) -> Tensor:
    at_once = max(1, BATCH_PIXELS // frames[0, ..., 0].numel())
    batches = zip(ends.split(at_once), frames.split(at_once), strict=True)
    return torch.cat([network(frames[end[:, 0]], frames[end[:, 1]], some) for end, some in batches])
