"""Tries a generator on edits of fixed crops: a picture, and a figure that tells when it is done."""

import csv
import logging
from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path

import numpy as np
import torch
import torch.nn.functional as F
from safetensors.torch import load_file
from torch import Tensor, nn

from changen.common.devices import computing_in
from changen.common.files.storage import atomic_path
from changen.common.frechet import frechet_distance
from changen.common.palette import colour_mask
from changen.common.randomness import stream
from changen.common.tiles import CHANGE_CLASSES, Image
from changen.generator.engine import usual_batch_size
from changen.generator.pipeline import ChangenPipeline
from changen.segmenters.student.network import StudentNetwork
from changen.segmenters.student.segmenter import BUNDLED_WEIGHTS
from changen.shards.preview import MAX_CELL, Row, labelled_rows
from changen.training.generator.crops import Crop
from changen.training.generator.edits import edit_classes, edit_contours
from changen.training.loop import PREVIEW_COUNT

log = logging.getLogger(__name__)

DISTANCES_NAME = "distances.csv"
CELL, FEWEST_CELLS, CHANGED_SHARE = 8, 8, 0.25
MEAN, DEVIATION = 110.0, 50.0  # of the student's input


class Trial:
    """The crops, edits and noise are the same at every step, so that only the model differs."""

    def __init__(self, crops: list[Crop], classes: tuple[str, ...], has_contours: bool) -> None:
        self.classes, self._eyes = classes, Eyes()
        edits = []
        for number, (_, mask) in enumerate(crops):
            given = mask, crops[number - 1][1], stream(0, "trial", number)
            edits.append(edit_contours(*given) if has_contours else edit_classes(*given, classes))
        self.images, self.masks = map(np.stack, zip(*crops, strict=True))
        self.next_masks, self.changes = map(np.stack, zip(*edits, strict=True))
        self._real = self._eyes(self.images)

    def paint(self, model: ChangenPipeline) -> Image:
        images, changes, masks = map(torch.from_numpy, (self.images, self.changes, self.next_masks))
        noise = [torch.Generator().manual_seed(number) for number in range(len(self.images))]
        # No more at once than a small step holds, as the optimiser's memory is taken too.
        size = min(PREVIEW_COUNT, usual_batch_size(model.device, self.images.shape[1]))
        parts = (slice(start, start + size) for start in range(0, len(noise), size))
        painted = (model.paint_batch(images[at], changes[at], masks[at], noise[at]) for at in parts)
        return np.concatenate([one.numpy() for one in painted])

    def distance(self, painted: Image) -> float | None:
        """How unlike real ground of its new class the changed ground looks. `None` without any.

        It is a Fréchet distance, as `inspect`'s is, over the real features' variance. They are the
        bundled student's, so that training needs no download.
        """
        features, changed = self._eyes(painted), _shares(self.changes) > CHANGED_SHARE
        distances, weights = [], []
        for value in range(len(self.classes)):
            made = features[changed & (_shares(self.next_masks == value) > 0.5)]
            real = self._real[_shares(self.masks == value) > 0.5]
            if min(len(made), len(real)) >= FEWEST_CELLS:
                distances.append(frechet_distance(made, real))
                weights.append(len(made))
        variance = self._real.var((0, 1, 2)).sum()
        return float(np.average(distances, weights=weights) / variance) if weights else None

    def picture(self, painted: Image) -> Image:
        """Of the first crops that have changed."""
        shown = np.argsort(~self.changes.any((1, 2)), kind="stable")[:PREVIEW_COUNT]

        def coloured(masks: Iterable[np.ndarray], names: tuple[str, ...]) -> list[Image]:
            return [colour_mask(mask.view(np.uint8), names) for mask in masks]

        rows: list[Row] = [
            ("real", list(self.images[shown])),
            ("painted", list(painted[shown])),
            ("real mask", coloured(self.masks[shown], self.classes)),
            ("new mask", coloured(self.next_masks[shown], self.classes)),
            ("change", coloured(self.changes[shown], CHANGE_CLASSES)),
        ]
        return np.array(labelled_rows(rows, min(MAX_CELL, painted.shape[1])))


class Eyes(nn.Module):
    """The student segmenter's first stages, in fp32 on the CPU, so that all runs see alike."""

    def __init__(self) -> None:
        super().__init__()
        with torch.device("meta"):  # so that the run's random state is left alone
            network = StudentNetwork()
        network.load_state_dict(load_file(BUNDLED_WEIGHTS), assign=True)
        self.stages = nn.Sequential(*network.down[:3]).float().eval()

    @torch.no_grad()
    def forward(self, images: Image) -> np.ndarray:
        """(crops, rows, columns, channels), for cells of `CELL` pixels."""
        pixels = (torch.from_numpy(images).permute(0, 3, 1, 2) - MEAN) / DEVIATION
        with computing_in("fp32", pixels.device):
            maps = [self.stages(one) for one in pixels.split(1)]
        return torch.cat(maps).permute(0, 2, 3, 1).numpy()


def _shares(regions: np.ndarray) -> np.ndarray:
    cells: Tensor = F.avg_pool2d(torch.from_numpy(regions).float(), CELL)
    return cells.numpy()


def note_distance(out: Path, step: int, distance: float) -> None:
    """Rows of later steps are those of a run that was killed after its last checkpoint."""
    rows = {at: one for at, one in read_distances(out).items() if at < step} | {step: distance}
    with atomic_path(out / DISTANCES_NAME) as partial:
        lines = (f"{at},{one:.4f}\n" for at, one in rows.items())
        partial.write_text("step,distance\n" + "".join(lines))
    best = min(rows, key=lambda at: rows[at])
    so_far = f"The lowest was {rows[best]:.4f}, at step {best:,}." * (best != step)
    log.info("%s", f"Step {step:,}: distance {distance:.4f}. {so_far}".strip())


def read_distances(out: Path) -> dict[int, float]:
    """By step. Rows that a spreadsheet has made something else of are passed over."""
    if not (path := out / DISTANCES_NAME).is_file():
        return {}
    found = {}
    for row in csv.reader(path.read_text(errors="replace").splitlines()):
        with suppress(ValueError, IndexError):
            found[int(row[0])] = float(row[1])
    return found
