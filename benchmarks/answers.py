"""How well `detect` tells kinds and single buildings, and what registering costs aligned pairs.

python benchmarks/answers.py DATA/levir-cd-tuning [--detector NAME]
"""

import argparse
import json
import tempfile
from collections import Counter
from pathlib import Path
from typing import Any

import numpy as np
import shapely

from changen.detectors.open_detector import open_mapper
from changen.detectors.settings import MappingSettings
from changen.detectors.windows import Mapper, Piece
from changen.imagery.datasets.paired.open_pair import OpenPair
from changen.imagery.datasets.paired.splits import open_pairs
from changen.imagery.dates.two_dates import TwoDates
from changen.mapping.polygons.analysis import Analysis
from changen.mapping.polygons.evidence import traced
from changen.mapping.polygons.kinds import kinds_of
from changen.mapping.scene.change_map import write_change_map

SAME_OBJECT = 0.5  # the least overlap over union


def polygons(pieces: list[Piece], dates: TwoDates, mapper: Mapper, tidy: bool) -> tuple[Any, Any]:
    """Shapes and kinds, as `detect` writes them for images without georeferencing."""
    with tempfile.TemporaryDirectory() as folder:
        out = Path(folder, "change.geojson")
        write_change_map(pieces, dates, {"polygons": out}, Analysis(kinds_of(mapper.classes), tidy))
        found = json.loads(out.read_text())["features"]
    shapes = np.array([shapely.geometry.shape(one["geometry"]) for one in found], object)
    return shapes, np.array([one["properties"]["kind"] for one in found], object)


def meetings(shapes: Any, labelled: Any) -> tuple[Any, Any, Any]:
    """For each shape and labelled object that meet: the shape, the shared area and their IoU."""
    own, other = shapely.STRtree(labelled).query(shapes, "intersects")
    shared = shapely.area(shapely.intersection(shapes[own], labelled[other]))
    return (
        own,
        shared,
        shared / (shapely.area(shapes[own]) + shapely.area(labelled[other]) - shared),
    )


def pixel_tally(pieces: list[Piece], opened: OpenPair) -> Any:
    """F1's numerator and denominator."""
    pairs = [
        (one.prediction.change == 1, opened.truth(one.frame.kept).change == 1) for one in pieces
    ]
    return np.sum([(2 * (a & b).sum(), a.sum() + b.sum()) for a, b in pairs], axis=0)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("pairs", type=Path)
    parser.add_argument("--detector", default="buildings")
    options = parser.parse_args()
    data = open_pairs(options.pairs, None, ("test", "val", "train"))
    mapper, moved = open_mapper(MappingSettings(detector=options.detector)), 0
    areas: dict[str, Counter[str]] = {"as they are": Counter(), "swapped": Counter()}
    tallies = {name: np.zeros(2) for name in ("off", "auto", "tidy", "pixels")}
    for pair in data.pairs:
        opened = OpenPair(data.root, pair)
        dates, swapped = opened.dates, TwoDates(data.root / pair.after, data.root / pair.before)
        truth = (opened.truth(dates.grid.whole).change == 1).view(np.uint8)
        labelled = np.array([shape for shape, _ in traced(truth, truth)], object)
        pieces = list(mapper(dates))
        for counts, seen in zip(areas.values(), (pieces, list(mapper(swapped))), strict=True):
            shapes, kinds = polygons(seen, dates, mapper, True)
            for own, shared, _ in zip(*meetings(shapes, labelled), strict=True):
                counts[kinds[own]] += shared
        for outlines in ("tidy", "pixels"):
            shapes, _ = polygons(pieces, dates, mapper, outlines == "tidy")
            matched = np.sum(meetings(shapes, labelled)[2] > SAME_OBJECT)
            tallies[outlines] += 2 * matched, len(shapes) + len(labelled)
        tallies["off"] += pixel_tally(pieces, opened)
        dates.register()
        if (offsets := dates.offsets_at(dates.grid.whole)) and offsets.are_corrected:
            moved, pieces = moved + 1, list(mapper(dates))
        tallies["auto"] += pixel_tally(pieces, opened)
    for order, counts in areas.items():
        shares = (f"{kind} {area / counts.total():.1%}" for kind, area in counts.most_common())
        print(f"The area of true detections, with the dates {order}:", ", ".join(shares))
    f1 = {name: f"{both / max(1, each):.4f}" for name, (both, each) in tallies.items()}
    print(f"F1 of single buildings: --outlines tidy {f1['tidy']}, pixels {f1['pixels']}")
    print(f"F1 of pixels: --register off {f1['off']}, auto {f1['auto']}")
    print(f"Registering moves {moved} of {len(data.pairs)} scenes.")


if __name__ == "__main__":
    main()
