"""From the flags of `eval` and `detect` to a detector that is ready to sweep scenes."""

from pathlib import Path

from changen.config import PRECISIONS
from changen.detectors.trained import TrainedDetector
from changen.detectors.windows import Sweep
from changen.errors import require_choice


def open_sweep(
    name: str,
    tile: int | None = None,
    overlap: int | None = None,
    device: str | None = None,
    precision: str | None = None,
) -> Sweep:
    precision = (precision or "auto").lower()
    require_choice("precision", precision, PRECISIONS)
    detector = TrainedDetector(Path(name).expanduser(), (device or "auto").lower(), precision)
    return Sweep(detector, tile, overlap)
