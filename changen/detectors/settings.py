"""Which detector `eval`, `detect` and `pseudo-label` run, and how."""

import re
from dataclasses import dataclass
from typing import NamedTuple, Self

from changen.config import PRECISIONS, Choice
from changen.errors import ChangenError, require, require_choice
from changen.imagery.dates import TwoDates
from changen.segmenters.sam.checkpoints import names_a_sam
from changen.tiles import Window

ANYCHANGE, CVA = "anychange", "cva"
ANYCHANGE_ONLY = ("angle", "top_k", "point_angle", "points_per_side")
UNTRAINED_ONLY = ("encoder", "encoder_weights", "checkpoint")
POINT = re.compile(r"\(?\s*(-?\d{1,9})[,; ]+(-?\d{1,9})(?:[,; ]+(\w+))?\s*\)?")
DATES = {"1": 1, "t1": 1, "before": 1, "2": 2, "t2": 2, "after": 2}


class Point(NamedTuple):
    x: int
    y: int
    date: int = 2

    @classmethod
    def parse(cls, text: str) -> Self:
        found = POINT.fullmatch(text.strip().lower())
        if not found or (found[3] or "2") not in DATES:
            raise ChangenError(f"--point takes X,Y in pixels, or X,Y,before; not '{text}'.")
        return cls(int(found[1]), int(found[2]), DATES[found[3] or "2"])

    def lies_in(self, window: Window) -> bool:
        return 0 <= self.x - window.x < window.width and 0 <= self.y - window.y < window.height

    def require_within(self, dates: TwoDates) -> None:
        require(
            self.lies_in(Window(0, 0, dates.width, dates.height)),
            f"The point {self.x},{self.y} lies outside {dates.name}, which are {dates.width} x "
            f"{dates.height} px. X and Y count pixels from 0, from the top left.",
        )


@dataclass(frozen=True, kw_only=True)
class SweepSettings:
    detector: str
    tile: int | None = None
    overlap: int | None = None
    views: int | None = None
    device: Choice = "auto"
    precision: Choice = "auto"
    encoder: str | None = None
    encoder_weights: str | None = None
    checkpoint: str | None = None  # SAM's
    points_per_side: int | None = None
    angle: float | None = None
    top_k: int | None = None
    point_angle: float | None = None

    def __post_init__(self) -> None:
        require_choice("precision", self.precision, PRECISIONS)
        for names, methods in ((ANYCHANGE_ONLY, [ANYCHANGE]), (UNTRAINED_ONLY, [ANYCHANGE, CVA])):
            for name in names:
                require(
                    getattr(self, name) is None or self.method in methods,
                    f"--{name.replace('_', '-')} goes with --detector {' or '.join(methods)}.",
                )
        require(self.views is None or not self.method, "--views goes with a trained detector.")
        require(self.angle is None or self.top_k is None, "Give --angle or --top-k, not both.")
        require(self.top_k is None or self.top_k > 0, "--top-k must be above 0.")
        for angle in (self.angle, self.point_angle):
            require(angle is None or 0 <= angle <= 180, "An angle is from 0 to 180 degrees.")
        if self.points_per_side is not None:
            require(self.uses_sam, "--points-per-side goes with --checkpoint or --encoder sam.")
            require(1 <= self.points_per_side <= 128, "--points-per-side must be from 1 to 128.")

    @property
    def encodes_with_sam(self) -> bool:
        if self.encoder is None:
            return self.checkpoint is not None
        return self.encoder.lower() == "sam" or names_a_sam(self.encoder)

    @property
    def uses_sam(self) -> bool:
        return self.checkpoint is not None or self.encodes_with_sam

    @property
    def sam_name(self) -> str | None:
        """The checkpoint, by whichever flag it is given; `None` for the default."""
        if self.checkpoint or not self.encodes_with_sam:
            return self.checkpoint
        if names_a_sam(self.encoder or ""):
            return self.encoder
        return None if self.encoder_weights == "pretrained" else self.encoder_weights

    @property
    def method(self) -> str | None:
        """Of those that need no training. A folder of such a name is given as `./cva`."""
        return self.detector.lower() if self.detector.lower() in (ANYCHANGE, CVA) else None
