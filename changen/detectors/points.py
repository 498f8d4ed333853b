"""Clicks on an object, which tell AnyChange what kind of change to keep."""

import re
from typing import Any, NamedTuple, Self

from changen.common.errors import ChangenError, require
from changen.common.tiles import Window
from changen.imagery.dates.two_dates import TwoDates

POINT = re.compile(r"\(?\s*(-?\d{1,9})[,; ]+(-?\d{1,9})(?:[,; ]+(\w+))?\s*\)?")
DATES = {"1": 1, "t1": 1, "before": 1, "2": 2, "t2": 2, "after": 2}


class Point(NamedTuple):
    x: int
    y: int
    date: int = 2

    @classmethod
    def parse(cls, given: Any) -> Self:
        text = ",".join(map(str, given)) if isinstance(given, list | tuple) else str(given)
        found = POINT.fullmatch(text.strip().lower())
        if not found or (found[3] or "2") not in DATES:
            raise ChangenError(f"--point takes X,Y in pixels, or X,Y,before; not '{text}'.")
        return cls(int(found[1]), int(found[2]), DATES[found[3] or "2"])

    def lies_in(self, window: Window) -> bool:
        return 0 <= self.x - window.x < window.width and 0 <= self.y - window.y < window.height

    def placed_on(self, dates: TwoDates) -> Self:
        """From the earlier image's pixels to those in which the dates are read."""
        placed = type(self)(*dates.from_earlier(self.x, self.y), self.date)
        require(
            placed.lies_in(Window(0, 0, dates.width, dates.height)),
            f"The point {self.x},{self.y} lies outside the {dates.width} x {dates.height} px that "
            f"{dates.name} share. X and Y count the earlier image's pixels from 0, from the top "
            "left.",
        )
        return placed
