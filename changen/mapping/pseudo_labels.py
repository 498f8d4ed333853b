"""`changen pseudo-label`: a detector's maps as the labels of a new folder of pairs."""

from collections import Counter
from pathlib import Path

from changen.common.errors import require
from changen.common.files.storage import (
    holds_files,
    read_json,
    refuse_other_settings,
    sha256_of,
    write_json,
)
from changen.common.progress import Advance
from changen.detectors.networks.trained import WEIGHTS_NAME
from changen.detectors.settings import MappingSettings
from changen.detectors.windows import Mapper
from changen.imagery.datasets.paired.splits import PairSet
from changen.imagery.dates.two_dates import TwoDates
from changen.imagery.rasters.copying import copy_image, is_outdated
from changen.imagery.source import Scene, SkipList, Source
from changen.mapping.city.block_folder import detector_contents
from changen.mapping.scene.change_map import write_change_map
from changen.shards.published import without_folders

RECORD_NAME = "pseudo-labels.json"


def claim_folder(
    out: Path, data: PairSet, settings: MappingSettings, mapper: Mapper
) -> dict[str, object]:
    """Returns the record of this run, if `out` is new or holds the same run."""
    record: dict[str, object] = {"labels": "model-labelled"}
    record["data_fingerprint"] = data.as_source().fingerprint()
    record["data_contents"] = data.content_fingerprint()
    record |= settings.record()
    record["checkpoint"] = settings.checkpoint and Path(settings.checkpoint).name
    record["detector_weights"] = mapper.folder and sha256_of(mapper.folder / WEIGHTS_NAME)
    record["detector_contents"] = detector_contents(settings, mapper)
    record = without_folders(record)  # it goes wherever the pairs go
    if (out / RECORD_NAME).is_file():
        refuse_other_settings(out, without_folders(read_json(out / RECORD_NAME)), record)
    else:
        require(not holds_files(out), f"{out} is not empty. Choose another --out.")
    return record


def write_pseudo_labels(
    mapper: Mapper, data: PairSet, out: Path, record: dict[str, object], advance: Advance
) -> int:
    """Returns how many pairs have a label. All go into the training split."""
    names = ["_".join([*pair.place, pair.stem]) for pair in data.pairs]
    [(name, uses)] = Counter(names).most_common(1)
    require(uses == 1, f"Several pairs in {data.root} would be named '{name}'. Rename one.")
    for folder in ("A", "B", "label"):
        (out / "train" / folder).mkdir(parents=True, exist_ok=True)
    write_json(out / RECORD_NAME, record)
    skips = SkipList(Source("pairs", data.root, [Scene(pair.before) for pair in data.pairs]))
    for number, (pair, name) in enumerate(zip(data.pairs, names, strict=True)):
        with skips.guard(number):
            images = [data.root / pair.before, data.root / pair.after]
            _write_pair(mapper, images, data.bands, out / "train", name)
        advance(1)
    return len(names) - len(skips.reasons)


def _write_pair(
    mapper: Mapper, images: list[Path], bands: tuple[str, ...] | None, split: Path, name: str
) -> None:
    dates = TwoDates(images[0], images[1], bands, quiet=True)
    # The map of two grids' overlap has to say where it lies.
    suffix, other = (".tif", ".png") if dates.on_two_grids else (".png", ".tif")
    label, folders = split / "label" / f"{name}{suffix}", (split / "A", split / "B")
    copies = [folder / f"{name}{one.suffix}" for folder, one in zip(folders, images, strict=True)]
    if is_outdated(label, images, copies):
        write_change_map(mapper.suited_to(dates)(dates), dates, {"change": label})
        label.with_suffix(other).unlink(missing_ok=True)
    for folder, image in zip(folders, images, strict=True):
        copy_image(image, folder, name)
