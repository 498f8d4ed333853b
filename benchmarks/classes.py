"""Whether a land-cover detector's classes can be believed, and whether a change is one polygon.

python benchmarks/classes.py DATA [--detector NAME] [--pairs 24]

Each tile of landcover-research is given to `detect` as both dates. An `unknown` pixel counts as
wrong. Polygons and water are counted on levir-cd-tuning, where only houses are labelled.
"""

import argparse
import json
import tempfile
from collections import Counter
from pathlib import Path
from typing import Any
from warnings import catch_warnings

import cv2
import numpy as np
import rasterio
from rasterio.features import rasterize

import changen
from changen.imagery.labels.legend import OPENEARTHMAP

NAMES = OPENEARTHMAP.names


def mapped(before: Path, after: Path, detector: str) -> tuple[Any, list[dict[str, Any]]]:
    """Both dates' classes, and the polygons."""
    with tempfile.TemporaryDirectory() as scratch:
        out = Path(scratch, "change.geojson")
        files = changen.detect(before, after, detector=detector, out=out).files
        with catch_warnings(action="ignore"), rasterio.open(files["classes"]) as file:  # no grid
            return file.read(), json.loads(out.read_text())["features"]


def score_classes(folder: Path, detector: str) -> None:
    confusion = np.zeros((len(NAMES), len(NAMES)), int)
    for image in sorted(folder.glob("*/images/*")):
        true = cv2.imread(str(image.parents[1] / "labels" / f"{image.stem}.png"), 0)
        found = mapped(image, image, detector)[0][0]
        labelled = true > 0
        np.add.at(confusion, (true[labelled], found[labelled] * (found[labelled] < len(NAMES))), 1)
        print(f"  {image.stem}: {(found == true)[labelled].mean():.1%} right")
    right, total, unknown = confusion.trace(), confusion.sum(), confusion[:, 0].sum()
    print(
        f"{right / total:.1%} of all labelled pixels are right, {unknown / total:.1%} are unknown, "
        f"and {right / (total - unknown):.1%} of the named ones are right."
    )
    for value, name in list(enumerate(NAMES))[1:]:
        hits, labels, calls = confusion[value, value], confusion[value], confusion[:, value]
        print(
            f"  {name}: {labels.sum() / total:.1%} of the pixels, recall "
            f"{hits / max(1, labels.sum()):.2f}, precision {hits / max(1, calls.sum()):.2f}"
        )


def score_changes(folder: Path, detector: str, pairs: int | None) -> None:
    counts, water = Counter[str](), []
    for before in sorted((folder / "A").iterdir())[:pairs]:
        after, label = (next(folder.glob(f"{one}/{before.stem}.*")) for one in ("B", "label"))
        classes, polygons = mapped(before, after, detector)
        water.append((classes == NAMES.index("water")).mean())
        count, houses = cv2.connectedComponents((cv2.imread(str(label), 0) > 127).view(np.uint8))
        counts.update(houses=count - 1, polygons=len(polygons))
        counts.update(one["properties"]["kind"] for one in polygons)
        if polygons:
            shapes = ((one["geometry"], number) for number, one in enumerate(polygons, 1))
            ids = rasterize(shapes, houses.shape, dtype="int32")
            both = (ids > 0) & (houses > 0)
            met = np.unique([houses[both], ids[both]], axis=1)[0]
            counts.update({"houses found": len(set(met)), "polygons on those": len(met)})
    print(f"{np.mean(water):.2%} of both dates is called water.", dict(counts))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path)
    parser.add_argument("--detector", default="landcover")
    parser.add_argument("--pairs", type=int)
    options = parser.parse_args()
    score_classes(options.data / "landcover-research", options.detector)
    score_changes(options.data / "levir-cd-tuning" / "val", options.detector, options.pairs)


if __name__ == "__main__":
    main()
