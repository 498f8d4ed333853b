"""How many parcels a tile gets, and how large they are."""

from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np

from changen.common.regions import MIN_OBJECT_PIXELS
from changen.events.land.layout import Layout

SIDES, SHORTEST = (35, 120), 18  # in metres: of a usual parcel, and of one where room is short
WIDEST, LONGEST = 0.55, 2.2  # a usual side, of the tile's; and a plot's length over its width
FURTHER, ROOM_FOR_ALL = 3, 330  # parcels after the first, and the side in metres that they need
SHARE_SPREAD, PARCELS_A_SHARE, TRIES_A_PARCEL = 0.7, 15, 5
LEAST_SHARE = 0.3  # of its drawn size, which a parcel must find room for


class Size(NamedTuple):
    sides: tuple[float, float]
    least: float  # the pixels that it must change


class Sizes:
    """A few parcels of usual sizes in metres, or with `changed_share` as many as that takes."""

    def __init__(
        self, own: Layout, settings: Mapping[str, Any], generator: np.random.Generator
    ) -> None:
        self._own, self._generator, self._made, self._changed = own, generator, 0, 0
        side, share = len(own.kinds), settings["changed_share"]
        room = min(1, side / own.pixels(ROOM_FOR_ALL))
        self._most = 1 + generator.binomial(FURTHER, 0.75 * room**2)
        self._wanted = None
        if share is not None:
            spread = SHARE_SPREAD * min(share, 1 - share)
            self._wanted = (share + generator.uniform(-spread, spread)) * own.kinds.size
            self._most = 1 + FURTHER + round(share * PARCELS_A_SHARE)
        least, most = (settings[f"{one}_parcel"] for one in ("smallest", "largest"))
        least = least or min(np.clip(own.pixels(SHORTEST), 10, 0.3 * side), most or side)
        self._limits = least, most or max(least, 0.9 * side)

    def __iter__(self) -> Iterator[Size]:
        """Until there are enough. While none has found room, they get smaller."""
        uniform, tries = self._generator.uniform, TRIES_A_PARCEL * (self._most + 1)
        smallest = max(MIN_OBJECT_PIXELS, self._limits[0] ** 2 / 2)
        for tried in range(tries):
            ease = 1 if self._made else 1 - tried / tries
            if self._wanted is None:
                side = self._own.pixels(np.exp(uniform(*np.log(SIDES))))
                side = min(side, WIDEST * len(self._own.kinds)) * ease**0.5
            else:
                side = ((self._wanted - self._changed) * uniform(0.6, 1.2)) ** 0.5
            stretch = LONGEST ** uniform(-0.5, 0.5)
            width, length = np.clip([side * stretch, side / stretch], *self._limits).tolist()
            yield Size((width, length), max(smallest, width * length * LEAST_SHARE * ease))
            is_enough = self._wanted is not None and self._changed >= self._wanted * 5 / 6
            if self._made >= self._most or (self._made and is_enough):
                return

    def note(self, pixels: int) -> None:
        """Of a parcel that was made."""
        self._made, self._changed = self._made + 1, self._changed + pixels
