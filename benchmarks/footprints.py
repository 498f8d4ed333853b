"""How `--footprints` judges true, offset and replaced buildings, and how zones' time grows.

python benchmarks/footprints.py DATA/levir-cd-tuning [--pairs 8] [--pixel-size 0.5]

The footprints are the buildings that the detector finds on both dates, away from labelled change.
"""

import argparse
import json
import tempfile
import time
from collections import Counter, defaultdict
from pathlib import Path
from typing import Any

import cv2
import numpy as np
import shapely
from PIL import Image

from changen.detectors.open_detector import open_mapper
from changen.detectors.settings import MappingSettings
from changen.detectors.windows import Piece
from changen.imagery.datasets.paired.open_pair import OpenPair
from changen.imagery.datasets.paired.splits import open_pairs
from changen.imagery.dates.two_dates import TwoDates
from changen.mapping.polygons.analysis import Analysis
from changen.mapping.polygons.areas import Parts
from changen.mapping.polygons.evidence import traced
from changen.mapping.polygons.footprints import UNMAPPED, Footprints
from changen.mapping.polygons.kinds import Kinds, kinds_of
from changen.mapping.scene.change_map import write_change_map

LEAST_METRES = 50  # square metres of a footprint
OFFSET_METRES = (4, 3)


def unchanged_buildings(pieces: list[Piece], changed: Any, least: float) -> list[Any]:
    found = np.zeros(changed.shape, np.uint8)
    for piece in pieces:
        assert piece.prediction.classes is not None
        found[piece.frame.kept.slices] = piece.prediction.classes.all(axis=0)
    areas = [shape for shape, _ in traced(changed.view(np.uint8), changed)]
    change = shapely.union_all(areas).buffer(4)
    shapes = (shape for shape, _ in traced(found, found))
    return [shape for shape in shapes if shape.area >= least and shape.disjoint(change)]


def replaced(image: Any, shapes: list[Any], others: list[Any]) -> Any:
    """Each of `shapes` gets the picture of one of `others`, stretched to its box."""

    def box(shape: Any) -> tuple[slice, slice]:
        left, top, right, bottom = map(int, shape.bounds)
        return slice(max(0, top - 2), bottom + 2), slice(max(0, left - 2), right + 2)

    result = image.copy()
    for shape, other in zip(shapes, others, strict=False):
        result[box(shape)] = cv2.resize(image[box(other)], image[box(shape)].shape[1::-1])
    return result


def statuses(
    pieces: list[Piece], dates: TwoDates, kinds: Kinds, shapes: list[Any], register: bool = True
) -> dict[str, int]:
    with tempfile.TemporaryDirectory() as folder:
        features = [{"geometry": shape.__geo_interface__} for shape in shapes]
        (path := Path(folder, "old.geojson")).write_text(json.dumps({"features": features}))
        analysis = Analysis(kinds, footprints=Footprints(path, None, dates, register))
        return write_change_map(pieces, dates, {}, analysis).figures["footprints"] | {UNMAPPED: 0}


def zone_seconds(count: int) -> float:
    """For so many changes, and a zone of ten times as many vertices."""
    turns, radius = np.linspace(0, 2 * np.pi, 10 * count, endpoint=False), 30 * count**0.5
    rim = (radius + 9 * np.sin(turns * count / 10)) * np.exp(1j * turns)
    corners = np.random.default_rng(0).uniform(-radius, radius, (2, count))
    changes, start = shapely.box(*corners, *corners + 20), time.process_time()
    Parts(np.array([shapely.polygons(np.column_stack([rim.real, rim.imag]))])).shared_with(changes)
    return time.process_time() - start


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path)
    parser.add_argument("--pairs", type=int, default=8)
    parser.add_argument("--pixel-size", type=float, default=0.5)
    options = parser.parse_args()
    data, side = open_pairs(options.data, None, ("val", "train")), options.pixel_size
    detector = open_mapper(MappingSettings(detector="buildings"))
    kinds, tallies = kinds_of(detector.classes), defaultdict[str, Counter[str]](Counter)
    for pair in data.pairs[: options.pairs]:
        dates = TwoDates(data.root / pair.before, data.root / pair.after, pixel_size=side)
        mapper, whole = detector.suited_to(dates), dates.grid.whole
        pieces, changed = list(mapper(dates)), OpenPair(data.root, pair).truth(whole).change == 1
        if len(shapes := unchanged_buildings(pieces, changed, LEAST_METRES / side**2)) < 6:
            continue
        moved = list(shapely.transform(shapes, lambda at: at + np.divide(OFFSET_METRES, side)))
        tallies["True"].update(statuses(pieces, dates, kinds, shapes))
        tallies["5 m off"].update(statuses(pieces, dates, kinds, moved))
        tallies["5 m off, --register off"].update(statuses(pieces, dates, kinds, moved, False))
        with tempfile.TemporaryDirectory() as folder:
            later, chosen = Path(folder, "later.png"), shapes[: len(shapes) // 2 : 2]
            Image.fromarray(replaced(dates.read(whole)[1], chosen, shapes[::-1])).save(later)
            dates = TwoDates(data.root / pair.before, later, pixel_size=side)
            tallies["Replaced"].update(statuses(list(mapper(dates)), dates, kinds, chosen))
    for name, counts in tallies.items():
        shares = (f"{status} {count / counts.total():.0%}" for status, count in (+counts).items())
        print(f"{name}, {counts.total()} footprints:", ", ".join(shares))
    ratio = zone_seconds(40_000) / zone_seconds(10_000)
    print(f"Four times the changes and the zone's vertices take {ratio:.1f} times as long.")


if __name__ == "__main__":
    main()
