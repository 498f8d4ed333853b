"""Cuts the open data sets into one source for a model, in which each has its share of the scenes.

python pipelines/pool_imagery.py trunk DATA runs runs/pool-trunk

The third argument holds the cleaned set and the model-labelled one, which the rebuild scripts make.
`changen train` gives every scene of a source the same odds, so it would hardly see 11 large tiles
beside 1,000 small ones. Running the command again resumes.
"""

import argparse
from pathlib import Path
from typing import NamedTuple

import numpy as np

from changen.common.files.storage import write_bytes
from changen.common.randomness import derived_seed
from changen.common.regions import contours_of
from changen.common.tiles import BUILDING_CLASSES, CONTOUR_CLASSES, IGNORE, Mask, Tile
from changen.imagery.labels.legend import OPENEARTHMAP
from changen.imagery.open_source import open_source
from changen.imagery.settings import SourceSettings
from changen.imagery.tiling import Framing, TileReader
from changen.segmenters.student.segmenter import StudentSegmenter
from changen.shards.sample import encode_image, encode_png
from changen.synthesis.model_labels import ModelLabels
from changen.synthesis.observer import Observer

SIDE = 176  # leaves a training crop of 128 px room to move
LAND_COVER, BUILDINGS, CONTOURS = "land cover", "buildings", "contours"
DUBAI_AS = {"land": "bareland", "vegetation": "rangeland"}


class Part(NamedTuple):
    folder: str
    condition: str
    weight: float
    zoom_out: float = 1.0
    classes: str | None = None
    label_with: str | None = None


CLEANED, LABELLED, NAIP = "buildings-clean", "labels/naip", "naip-revisits/B"
PARTS = (
    Part(CLEANED, BUILDINGS, 40, 2.5),
    Part("landcover-open", BUILDINGS, 8, 2.5, "openearthmap"),
    # The labelled sets lack suburbs with pitched roofs and shadows, as soft as a satellite's.
    Part(NAIP, BUILDINGS, 14, label_with="buildings"),
    Part("landcover-open", LAND_COVER, 17, 3.5, "openearthmap"),
    Part("landcover-dubai", LAND_COVER, 4, 1.5, "dubai"),
    Part("naip-revisits", CONTOURS, 13, 1.4),
    Part("buildings-open", CONTOURS, 4, 2.5),
    Part("landcover-open", CONTOURS, 3, 3.5),
)
# The bundled trunk has not learned from these.
TUNED_ON = {"landcover": [Part(LABELLED, LAND_COVER, 17, 1.4)]}
# For each model, the conditions that it learns and its classes. `train` outlines its own contours.
POOLS: dict[str, tuple[tuple[str, ...], tuple[str, ...]]] = {
    "trunk": (
        (BUILDINGS, LAND_COVER, CONTOURS),
        (*OPENEARTHMAP.names, BUILDING_CLASSES[0], *CONTOUR_CLASSES),
    ),
    "buildings": ((BUILDINGS,), BUILDING_CLASSES),
    "landcover": ((LAND_COVER,), OPENEARTHMAP.names),
    "contours": ((CONTOURS,), ()),
}


def open_part(part: Part, data: Path, prepared: Path, seed: int) -> TileReader:
    labels = {"segmenter": "student"} if part.condition == CONTOURS else {"classes": part.classes}
    folder = (prepared if part.folder in (CLEANED, LABELLED) else data) / part.folder
    source = open_source(SourceSettings(source=str(folder), **labels))
    if part.label_with:
        source = ModelLabels(Observer(part.label_with, "auto", "auto"), None).given_to(source)
    names = source.legend.names if source.legend else ()
    objects = [names.index("building")] if part.condition == BUILDINGS else []
    framing = Framing(objects, object_focus=0.5, zoom_out=part.zoom_out)
    return TileReader(source, SIDE, seed, cache_bytes=2**30, framing=framing)


def pooled_ids(part: Part, reader: TileReader, classes: tuple[str, ...]) -> Mask:
    """For each id of the part's condition, the pool's."""
    names = reader.source.legend.names if reader.source.legend else CONTOUR_CLASSES
    ids = np.full(256, IGNORE, np.uint8)
    for value, name in enumerate(names):
        if name not in ("unknown", "unlabelled"):
            is_ground = part.condition == BUILDINGS and name != "building"
            ids[value] = classes.index("background" if is_ground else DUBAI_AS.get(name, name))
    return ids


def condition_of(tile: Tile, part: Part, segmenter: StudentSegmenter) -> Mask:
    if part.condition != CONTOURS:
        return tile.mask
    assert tile.image is not None
    return np.where(tile.no_data, IGNORE, contours_of(segmenter(tile.image)))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("model", choices=POOLS)
    for folder in ("data", "prepared", "out"):
        parser.add_argument(folder, type=Path)
    parser.add_argument("--scenes", type=int, default=8000)
    options = parser.parse_args()
    (conditions, classes), segmenter = POOLS[options.model], StudentSegmenter()
    parts = [part for part in PARTS if part.condition in conditions]
    parts += TUNED_ON.get(options.model, [])
    total = sum(part.weight for part in parts)
    for folder in ("images", "masks") if classes else ("images",):
        (options.out / folder).mkdir(parents=True, exist_ok=True)
    for number, part in enumerate(parts):
        seed = derived_seed(0, options.model, number)
        reader = open_part(part, options.data, options.prepared, seed)
        ids = pooled_ids(part, reader, classes) if classes else None
        for index in range(max(1, round(options.scenes * part.weight / total))):
            name = f"{number}_{index:05d}.png"
            if (options.out / "images" / name).exists():
                continue
            tile = reader.tile(index)
            assert tile.image is not None
            if ids is not None:
                mask = ids[condition_of(tile, part, segmenter)]
                write_bytes(options.out / "masks" / name, encode_png(mask))
            write_bytes(options.out / "images" / name, encode_image(tile.image, "png"))
    if classes:
        write_bytes(options.out / "classes.txt", "\n".join([*classes, ""]).encode())


if __name__ == "__main__":
    main()
