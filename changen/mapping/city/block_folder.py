"""The folder that holds a city's blocks, and the record of what made them.

A block's file is named for the pixels that it was made from, as the detector gets them. So it is
made anew after any change of input that shows there, whichever file that comes from.
"""

import hashlib
import os
import re
from contextlib import suppress
from itertools import product
from pathlib import Path
from typing import Any

import numpy as np

from changen.common.errors import require, require_known_format
from changen.common.files.ownership import require_own_record
from changen.common.files.storage import (
    create_json,
    holds_files,
    read_json,
    refuse_other_settings,
    sha256_of,
)
from changen.common.retired import refuse_retired
from changen.common.tiles import Window
from changen.detectors.networks.trained import CONFIG_NAME, WEIGHTS_NAME
from changen.detectors.settings import DetectSettings, MappingSettings
from changen.detectors.windows import Mapper
from changen.imagery.contents import digest_of_contents
from changen.imagery.dates.two_dates import MARGIN, TwoDates
from changen.imagery.rasters.copying import files_beside
from changen.imagery.rasters.vrt import is_vrt, vrt_files
from changen.imagery.rasters.windows import grown
from changen.mapping.outputs.overlay import short_names
from changen.mapping.scene.layout import Block, Place

RECORD_NAME, BLOCKS_FORMAT = "blocks.json", 2
WEIGHTS_KEY, BLOCK_NAME = "detector_sha256", re.compile(r"(\d+)-(\d+)-[\da-f]+\.npz")
# A run may change these, as the blocks' names follow them.
IN_NAMES = ("register", "clouds_before", "clouds_after")
HASHED_SIDE = 1024


class BlockFolder:
    """It must be new, or hold a run with the same settings. Several parts may ask at once."""

    def __init__(
        self, folder: Path, settings: DetectSettings, mapper: Mapper, dates: TwoDates
    ) -> None:
        self._folder, self._dates = folder, dates
        self._tile = mapper.tile
        self._margin = MARGIN if settings.register == "auto" else 0
        record = _record(settings, mapper)
        self._stored = stored = _claim(folder, record)
        same = all(stored.get(name) == record[name] for name in IN_NAMES)
        self._may_upgrade = stored["blocks_format"] == 1 and same
        grid = tuple(dates.grid.transform), dates.metres
        self._shared = grid, settings.register, detector_contents(settings, mapper)

    def begun(self) -> set[Place]:
        """The blocks that have a file, of this input or of another."""
        names = map(BLOCK_NAME.fullmatch, os.listdir(self._folder))
        return {(int(name[1]), int(name[2])) for name in names if name}

    def path_of(self, place: Place, block: Block) -> Path:
        dates, digest = self._dates, hashlib.sha256(ascii((self._shared, *block)).encode())
        shared = dates.shared_within(block.area) or block.area
        seen = grown(shared, self._tile, block.area)
        x, y, width, height = hashed = grown(seen, self._margin, dates.grid.whole)
        digest.update(ascii(hashed).encode())
        for top, left in product(range(0, height, HASHED_SIDE), range(0, width, HASHED_SIDE)):
            size = min(HASHED_SIDE, width - left), min(HASHED_SIDE, height - top)
            for layer in dates.read_as_they_lie(Window(x + left, y + top, *size)):
                digest.update(np.ascontiguousarray(layer).data)
        path = self._named(place, digest.hexdigest()[:24])
        if self._may_upgrade and not path.exists():
            self._upgrade(place, block, path)
        return path

    def _named(self, place: Place, digest: str) -> Path:
        return self._folder / f"{place[0]:03}-{place[1]:03}-{digest}.npz"

    def _upgrade(self, place: Place, block: Block, path: Path) -> None:
        """Format 1 named a block for its images' names, sizes and times. It is renamed to `path`,
        unless a file that such a name ignores has been written since, or it knew no such clouds.
        """
        dates, (x, y, width, height) = self._dates, block.area
        for clouds in dates.clouds.values():
            if not clouds.is_plain and (clouds.name or clouds.read(block.area).any()):
                return
        images = dates.files_under(Window(x - 192, y - 192, width + 384, height + 384), masks=True)
        files = [(one.name, one.stat().st_size, int(one.stat().st_mtime)) for one in images]
        names = short_names([os.path.abspath(name) for name in dates.names])
        labels = names if self._stored.get("first_dates", names) != names else []
        conversions = [one.description for one in dates.conversions]
        read = (tuple(dates.grid.transform), block.rows, block.columns, files, conversions, *labels)
        old = self._named(place, hashlib.sha256(ascii(read).encode()).hexdigest()[:12])
        sources = [source for one in images if is_vrt(one) for source in vrt_files(one)]
        ignored = sources + [file for one in images + sources for file in files_beside(one)]
        with suppress(FileNotFoundError):  # there is none, or another part has just renamed it
            if all(file.stat().st_ctime_ns <= old.stat().st_mtime_ns for file in ignored):
                old.rename(path)


def _record(settings: DetectSettings, mapper: Mapper) -> dict[str, Any]:
    record = settings.record()
    if mapper.folder:  # wherever it has been moved
        record |= {"detector": "trained", WEIGHTS_KEY: sha256_of(mapper.folder / WEIGHTS_NAME)}
    for name in ("checkpoint", "encoder_weights", "clouds_before", "clouds_after"):
        record[name] = record[name] and Path(record[name]).name
    return record


def _claim(folder: Path, record: dict[str, Any]) -> dict[str, Any]:
    """Returns the record with which the folder was begun."""
    path, fixed = folder / RECORD_NAME, {key: record[key] for key in record if key not in IN_NAMES}
    require_own_record(path, "blocks_format")
    require(
        not holds_files(folder) or path.is_file(), f"{folder} is not empty. Choose another --out."
    )
    folder.mkdir(parents=True, exist_ok=True)
    create_json(path, {"blocks_format": BLOCKS_FORMAT} | fixed)
    stored = read_json(path)
    require_known_format(path, stored["blocks_format"], BLOCKS_FORMAT)
    refuse_retired(folder, stored.get(WEIGHTS_KEY), record.get(WEIGHTS_KEY), "--detector")
    refuse_other_settings(folder, stored, fixed)
    return stored


def detector_contents(settings: MappingSettings, mapper: Mapper) -> Any:
    """What may change in a detector's files while the record stays the same."""
    if mapper.folder:
        config = read_json(mapper.folder / CONFIG_NAME)
        return [config.get(key) for key in ("views", "sure_pixels", "gsd")]
    names = (settings.checkpoint, settings.encoder, *(settings.encoder_weights or "").split("+"))
    paths = [Path(name).expanduser() for name in names if name]
    files = [file for path in paths for file in (path, *sorted(path.glob("*"))) if file.is_file()]
    return digest_of_contents(Path(), [], map(os.path.relpath, files))
