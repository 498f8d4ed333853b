"""What an export tells of its pairs: a table for each split, their georeferencing, and the card."""

import json
from collections import Counter
from collections.abc import Sequence
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

import numpy as np

from changen.shards.card import Card
from changen.shards.sample import Sample

# By folder, the hub's column for its pictures.
COLUMNS = {"A": "before", "B": "after", "label": "change", "im1": "before", "im2": "after"}
COLUMNS |= {"label1": "classes_before", "label2": "classes_after"}
FILES = {
    "levir": "The layout is LEVIR-CD's. `A/` and `B/` hold the earlier and the later date, and "
    "`label/` is 255 where the ground has changed, else 0.",
    "second": "The layout is SECOND's. `im1/` and `im2/` hold the earlier and the later date. "
    "`label1/` and `label2/` give their classes in SECOND's colours, and are white without change.",
}
LISTS = (
    "`list/SPLIT.txt` names a split's files, and `SPLIT.jsonl` gives each pair's source and any "
    "georeferencing. GDAL and QGIS read that from the `.aux.xml` file beside a picture."
)
NOWHERE = (1.0, 0.0, 0.0, 0.0, 1.0, 0.0)


def table_name(split: str) -> str:
    return f"{split}.jsonl"


def table_row(name: str, folders: Sequence[str], facts: dict[str, Any]) -> str:
    row: dict[str, Any] = {f"{COLUMNS[one]}_file_name": f"{one}/{name}" for one in folders}
    row |= {"index": facts["index"], "source": facts["source"], "crs": facts.get("crs", "")}
    row["transform"] = list(map(float, facts.get("transform", NOWHERE)))
    return json.dumps(row) + "\n"


def is_own_table(path: Path) -> bool:
    with path.open("rb") as file:
        return file.readline(64).startswith(b'{"before_file_name": ')


def georeferencing(facts: dict[str, Any]) -> bytes:
    """As GDAL keeps it beside a PNG. Empty for a sample that has none."""
    if not facts.get("crs"):
        return b""
    a, b, c, d, e, f = map(float, facts["transform"])
    root = ElementTree.Element("PAMDataset")
    ElementTree.SubElement(root, "SRS").text = facts["crs"]
    ElementTree.SubElement(root, "GeoTransform").text = ", ".join(map(repr, (c, a, b, f, d, e)))
    return ElementTree.tostring(root) + b"\n"


class Tally:
    """Of one split's pairs. Without `classes`, transitions are those that the samples state."""

    def __init__(self, classes: Sequence[str]) -> None:
        self.classes, self.pairs, self.without_change = classes, 0, 0
        self.transitions: Counter[str] = Counter()

    def add(self, sample: Sample) -> None:
        for date, change in enumerate(sample.changes):
            where = change == 1
            self.pairs += 1
            self.without_change += not where.any()
            if self.classes:
                before, after = (mask[where] for mask in sample.masks[date : date + 2])
                pixels = np.bincount(before.astype(int) * 256 + after)
                for pair in np.flatnonzero(pixels).tolist():
                    old, new = divmod(pair, 256)
                    self._count(self.classes[old], self.classes[new], pixels[pair])
        for one in () if self.classes else sample.facts.get("transitions", ()):
            if one["from"] != one["to"]:
                self._count(one["from"], one["to"], one["pixels"])

    def _count(self, before: str, after: str, pixels: int) -> None:
        self.transitions[f"{before} to {after}"] += int(pixels)

    def record(self) -> dict[str, Any]:
        counts = {"without_change": self.without_change, "transitions": dict(self.transitions)}
        return {"count": self.pairs, "counts": counts}


def write_export_card(out: Path, record: dict[str, Any], folders: Sequence[str]) -> str | None:
    """Splits may come from several sets, whose credits all stand before the export's own."""
    splits = {name: one for name, one in record["summaries"].items() if one["count"]}

    def gathered(key: str) -> list[str]:
        return list(dict.fromkeys(value for one in splits.values() for value in one[key]))

    data_files = [
        {"split": name, "path": [*(f"{one}/{name}_*.png" for one in folders), table_name(name)]}
        for name in splits
    ]
    sizes = (f"{one['count']:,} of {one['size']} px in `{name}`" for name, one in splits.items())
    card = Card(
        {"data_files": data_files, "metadata_filenames": list(map(table_name, splits))},
        sum(one["count"] for one in splits.values()),
        f"Pairs: {', and '.join(sizes) or 0}.",
        list(splits.values()),
        f"{FILES[record['layout']]} {LISTS}",
        [record["license"]] if record.get("license") else gathered("licences"),
        list(dict.fromkeys(gathered("credits") + record.get("credits", []))),
        gathered("makers"),
    )
    return card.write(out)
