"""A user's list of classes: from `--classes`, or a class file beside the data."""

import logging
import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import yaml

from changen.common.errors import require
from changen.common.files.storage import atomic_path
from changen.common.files.typed_text import is_total, plain_name, read_yaml, split_list
from changen.common.tiles import IGNORE
from changen.imagery.labels.class_table import (
    NAME_KEYS,
    Entry,
    entry_by_heading,
    entry_of,
    table_entries,
)
from changen.imagery.labels.legend import NAMED_LEGENDS, Legend

log = logging.getLogger(__name__)

TABLE_SUFFIXES = (".txt", ".csv", ".tsv", ".names")
CLASS_FILE_SUFFIXES = (*TABLE_SUFFIXES, ".json", ".yaml", ".yml")
# Ours first, then what LabelMe, DeepGlobe, CVAT and Roboflow write.
CLASS_FILE_STEMS = ("classes", "class_names", "class_dict", "labelmap", "label_map", "_classes")
LABELME_IGNORE = "__ignore__"  # it heads LabelMe's lists, and has no id


def parse_classes(text: str) -> Legend:
    """A known scheme's name, a file, or names in the order of their ids."""
    if text.lower() in NAMED_LEGENDS:
        return NAMED_LEGENDS[text.lower()]
    if text.lower().endswith(CLASS_FILE_SUFFIXES):
        return read_class_file(Path(text).expanduser())
    return _legend([entry_of([name], "--classes") for name in split_list(text)], "--classes")


def read_class_file(path: Path) -> Legend:
    return _legend(class_entries(path), str(path))


def write_class_file(folder: Path, names: Sequence[str]) -> Path:
    """One name a line, unless a name could be read as a heading, a comment or several cells."""
    words = (re.fullmatch(r"[a-z]\w*", name, re.ASCII) for name in names)
    plain = all(words) and not any(name in NAME_KEYS or is_total([name]) for name in names)
    lines, quoted = folder / "classes.txt", folder / "classes.yaml"
    if plain:
        text = "".join(f"{name}\n" for name in names)
    else:
        entries = [{"id": value, "name": name} for value, name in enumerate(names)]
        text = yaml.safe_dump({"classes": entries})
    with atomic_path(lines if plain else quoted) as partial:
        partial.write_text(text, encoding="utf-8")
    return lines if plain else quoted


def class_entries(path: Path) -> list[Entry]:
    if path.suffix.lower() in TABLE_SUFFIXES:
        return [entry for entry in table_entries(path) if entry.name != LABELME_IGNORE]
    content = read_yaml(path)
    if isinstance(content, dict):
        sections = {key.lower(): value for key, value in content.items()}
        content = sections.get("classes", sections.get("names", content))
    if isinstance(content, dict):
        return [_entry(item, str(path), key) for key, item in content.items()]
    require(isinstance(content, list), f"{path} must hold a list of classes.")
    return [_entry(item, str(path)) for item in content]


def _entry(item: Any, place: str, key: str | None = None) -> Entry:
    """`key` is what the item stands under: its name or its id."""

    def texts(value: Any) -> list[str]:  # one level of nesting holds [r, g, b]
        return [
            one for one in (value if isinstance(value, list) else [value]) if isinstance(one, str)
        ]

    if isinstance(item, str) and item.isdecimal() and re.fullmatch(r"\d{0,3}", key or ""):
        return Entry(item, int(key) if key else None)  # a class that a tool has named by number
    if not isinstance(item, dict):
        return entry_of([key or "", *texts(item)], place)
    row = {plain_name(heading): ",".join(texts(value)) for heading, value in item.items()}
    return entry_by_heading(
        ({"id" if key.isdecimal() else "name": key} if key else {}) | row, place
    )


def _legend(entries: list[Entry], place: str) -> Legend:
    names: dict[int, str] = {}
    colours: dict[int, int] = {}
    for kind in ("value", "colour"):
        lacking = [entry.name for entry in entries if getattr(entry, kind) is None]
        if 0 < len(lacking) < len(entries):
            what = "id, so its place in the list stands in" if kind == "value" else "colour"
            log.warning("%s: '%s' has no %s.", place, lacking[0], what)
    for position, entry in enumerate(entries):
        value, name = position if entry.value is None else entry.value, plain_name(entry.name)
        require(any(map(str.isalnum, name)), f"{place}: the class {value} has no name.")
        require(
            value not in names and name not in names.values(),
            f"{place}: '{name}' or its id {value} is given twice.",
        )
        names[value] = name
        if entry.colour is not None:
            colours[value] = entry.colour
    if names.keys() == {0, IGNORE}:
        return Legend((names[0], names[IGNORE]), bright_is_object=True)
    names.pop(IGNORE, None)
    require(bool(names), f"{place} names no class.")
    require(max(names) < IGNORE, f"{place} names more than {IGNORE} classes.")
    if len(names) == 1 and not colours:
        names = {1: names.popitem()[1]}
    names.setdefault(0, "background")
    values = range(max(names) + 1)
    return Legend(
        tuple(names.get(value, f"unused_{value}") for value in values),
        tuple(colours.get(value, -1) for value in values) if colours else (),
    )
