"""How persistent a change is, from each frame's nearness to the end of its series."""

from collections.abc import Sequence
from itertools import groupby, product
from typing import NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray
from scipy.stats import spearmanr

from changen.errors import require
from changen.series.orderer import Orderer
from changen.series.reading import ANCHOR, Collection
from changen.series.task import Patch
from changen.tiles import Window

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


@torch.inference_mode()
def score_patches(network: Orderer, data: Collection, patches: Sequence[Patch]) -> list[Scored]:
    """From the highest pivot down."""
    device, scored = next(network.parameters()).device, []
    for number, own in groupby(sorted(patches), lambda patch: patch.series):
        length = data.series[number].length
        frames = torch.from_numpy(np.stack(data.read(number, range(length)))).to(device)
        ends = torch.tensor([anchors(length, query) for query in range(length)], device=device)
        for patch in own:
            crops = frames[:, *patch.window.slices]
            at_once = max(1, BATCH_PIXELS // crops[0, ..., 0].numel())
            logits = [
                network(crops[some[:, 0]], crops[some[:, 1]], queries)
                for some, queries in zip(ends.split(at_once), crops.split(at_once), strict=True)
            ]
            nearness = torch.cat(logits).cpu().double().sigmoid().numpy()
            require(
                bool(np.isfinite(nearness).all()), "The network yields NaN. Try --precision fp32."
            )
            scored.append(Scored(patch, nearness, *pivot(nearness), spearman(nearness)))
    return sorted(scored, key=lambda one: -one.pivot)
