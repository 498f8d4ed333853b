"""A made-up town on two dates, and detectors that are always right about it."""

import cv2
import numpy as np
import pyogrio.raw
import shapely
from gis import geotiff

from changen.detectors.detector import Detector, Prediction

HEIGHT, WIDTH = 192, 256
# Left, top, right and bottom.
KEPT, RAZED, REBUILT = (10, 10, 40, 34), (60, 10, 90, 40), (170, 12, 200, 42)
NEW, WING, UNKNOWN = (112, 80, 148, 110), (40, 14, 54, 30), (200, 150, 230, 180)
FIELD = (20, 140, 50, 170)
ROOF, OTHER_ROOF, WATER = (230, 200, 200), (200, 200, 230), (20, 40, 160)


def ground(height=HEIGHT, width=WIDTH):
    coarse = np.random.default_rng(0).integers(40, 130, (height // 4, width // 4, 3), np.uint8)
    return cv2.resize(coarse, (width, height), interpolation=cv2.INTER_LINEAR)


def painted(image, colour, *boxes):
    image = image.copy()
    for left, top, right, bottom in boxes:
        image[top:bottom, left:right] = colour
    return image


BEFORE = painted(ground(), ROOF, KEPT, RAZED, REBUILT, UNKNOWN)
AFTER = painted(painted(ground(), ROOF, KEPT, NEW, WING, UNKNOWN), OTHER_ROOF, REBUILT)


class Roofs(Detector):
    classes, tile, overlap = ("background", "building"), 64, 16

    def predict(self, before, after):
        dates = np.stack([before, after])
        classes = self.classify(dates)
        recoloured = classes.all(0) & (np.ptp(dates, axis=0).max(-1) > 20)
        change = (classes[0] != classes[1]) | recoloured
        return Prediction(change.view(np.uint8), classes, np.float32(0.1 + 0.8 * change))

    def classify(self, dates):
        return (dates.min(-1) >= 180).view(np.uint8)


class Cover(Roofs):
    classes = ("land", "building", "water")

    def classify(self, dates):
        return np.where((dates == WATER).all(-1), np.uint8(2), super().classify(dates))


def two_files(folder, before=BEFORE, after=AFTER):
    return geotiff(folder / "2019.tif", before), geotiff(folder / "2024.tif", after)


def rows_of(path, layer="change"):
    about, _, shapes, values = pyogrio.raw.read(path, layer)
    columns = [shapely.from_wkb(shapes), *(one.tolist() for one in values)]
    names = ["shape", *about["fields"]]
    return [dict(zip(names, row, strict=True)) for row in zip(*columns, strict=True)]
