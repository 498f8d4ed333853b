"""The grids that a training run draws as it goes."""

from collections.abc import Iterable
from pathlib import Path

import numpy as np
import PIL.Image

from changen.common.files.storage import atomic_path
from changen.common.tiles import Image

PREVIEW_COUNT = 8


def save_preview(rows: Iterable[Iterable[Image]], out: Path, step: int) -> Image:
    grid = np.vstack([np.hstack(list(row)) for row in rows])
    folder = out / "previews"
    folder.mkdir(exist_ok=True)
    with atomic_path(folder / f"{step:07d}.png") as partial:
        PIL.Image.fromarray(grid).save(partial, "PNG")
    return grid
