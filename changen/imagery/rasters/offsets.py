"""The offset between two dates all over an area, and the later date without it."""

from collections.abc import Callable

import cv2
import numpy as np
from numpy.typing import NDArray
from scipy.ndimage import map_coordinates

from changen.common.tiles import Image, Region, Window

NODES = 33  # along each side of the area, between which the offset is interpolated
LEAST_CORRECTED = 4.0  # pixels; roofs lean by as much, and correcting less spares no false alarms
STIFFNESS = 0.02  # keeps a slope that few patches support near 0

ReadDate = Callable[[Window], tuple[Image, Region]]
Points = NDArray[np.float64]  # (count, 2): x and y


class Offsets:
    """A smooth field: what lies at p on the earlier date lies at p + offset on the later.

    `places` count from the corner of `area`. Beyond it, the field is that of its rim.
    """

    def __init__(self, places: Points, offsets: Points, area: Window) -> None:
        self.places, self.offsets, self._area = places, offsets, area
        width, height = area[2:]
        self.typical: tuple[float, float] = tuple(np.median(offsets, axis=0).tolist())
        across, down = np.meshgrid(np.linspace(0, width, NODES), np.linspace(0, height, NODES))
        nodes = np.column_stack([across.ravel(), down.ravel()])
        self._field = self.at(nodes).T.reshape(2, NODES, NODES)
        self.largest = float(np.linalg.norm(self.at(places), axis=1).max())  # corners are guessed

    def at(self, points: Points) -> Points:
        side = max(self._area[2:])
        return _smoothed(self.places / side, self.offsets, points / side)

    @property
    def are_corrected(self) -> bool:
        return self.largest >= LEAST_CORRECTED

    def then(self, rest: "Offsets | None") -> "Offsets":
        """With what is left to correct once the later date has been moved by these."""
        offsets = self.offsets + (rest.at(self.places) if rest else 0)
        return Offsets(self.places, offsets, self._area)

    def read(self, later: ReadDate, window: Window, scene: Window) -> tuple[Image, Region]:
        """The later date, moved onto the earlier. What lay beyond `scene` has no data."""
        (y, x), area = np.mgrid[window.slices], self._area
        nodes = (y - area.y) * (NODES - 1) / area.height, (x - area.x) * (NODES - 1) / area.width
        x, y = (
            own + map_coordinates(plane, nodes, order=1, mode="nearest")
            for own, plane in zip((x, y), self._field, strict=True)
        )
        start, end = np.array(scene[:2]), np.add(scene[:2], scene[2:])
        left, top = np.clip([x.min() - 2, y.min() - 2], start, end - 1).astype(int).tolist()
        right, bottom = np.clip([x.max() + 4, y.max() + 4], start + 1, end).astype(int).tolist()
        image, absent = later(Window(left, top, right - left, bottom - top))
        maps = (x - left).astype(np.float32), (y - top).astype(np.float32)
        moved = cv2.remap(image, *maps, cv2.INTER_CUBIC, borderMode=cv2.BORDER_REPLICATE)
        no_data = cv2.remap((~absent).astype(np.float32), *maps, cv2.INTER_LINEAR) < 0.9
        moved[no_data] = 0
        return moved, no_data


def _smoothed(places: Points, offsets: Points, nodes: Points) -> Points:
    """A plane through the offsets, plus the mean of what the nearby ones differ from it by."""
    centre, mean = places.mean(0), offsets.mean(0)
    spread = places - centre
    slopes = np.linalg.solve(spread.T @ spread + STIFFNESS * np.eye(2), spread.T @ (offsets - mean))
    residuals = offsets - mean - spread @ slopes
    reach = 1 / np.sqrt(len(places))
    weights = np.exp(-((np.linalg.norm(nodes[:, None] - places, axis=2) / reach) ** 2))
    local = weights @ residuals / (weights.sum(1, keepdims=True) + 0.2)
    return mean + (nodes - centre) @ slopes + local
