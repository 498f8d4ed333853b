"""A user's list of classes: from `--classes`, or a `classes.*` file beside the data."""

import re
from pathlib import Path
from typing import Any

from changen.common.errors import ChangenError, require
from changen.common.tiles import IGNORE
from changen.common.typed_text import plain_name, read_text, read_yaml, split_list
from changen.imagery.labels.legend import KNOWN_LEGENDS, Legend

CLASS_FILE_SUFFIXES = (".txt", ".csv", ".json", ".yaml", ".yml")
COLOUR = re.compile(r"#[0-9a-fA-F]{6}")
NAME_KEYS = ("name", "title", "class", "label", "class_name", "classes")
HEADINGS = {*NAME_KEYS, "id", "index", "value", "color", "colour", "r", "g", "b"}


def parse_classes(text: str) -> Legend:
    """A known scheme's name, a file, or names in the order of their ids."""
    if text.lower() in KNOWN_LEGENDS:
        return KNOWN_LEGENDS[text.lower()]
    if text.lower().endswith(CLASS_FILE_SUFFIXES):
        return read_class_file(Path(text).expanduser())
    return _legend([[name] for name in split_list(text)], "--classes")


def read_class_file(path: Path) -> Legend:
    if path.suffix.lower() in (".txt", ".csv"):
        return _legend(_text_rows(read_text(path)), str(path))
    content = read_yaml(path)
    if isinstance(content, dict):
        content = {key.lower(): value for key, value in content.items()}.get("classes", content)
    if isinstance(content, dict):
        return _legend([[key, *_cells(value)] for key, value in content.items()], str(path))
    require(isinstance(content, list), f"{path} must hold a list of classes.")
    return _legend([_cells(item) for item in content], str(path))


def _text_rows(text: str) -> list[list[str]]:
    """Under a row of headings, only the columns for name, id and colour are kept."""
    lines = [
        line for line in text.splitlines() if not re.match(r"\s*#(?![0-9a-fA-F]{6})|sep=.$", line)
    ]
    cells = (
        re.split(r"[,;:=\t]|(?<=^\d) |(?<=^\d\d) |(?<=\w) (?=#)", line.strip(" ")) for line in lines
    )
    rows = [[cell.strip(' "') for cell in row] for row in cells]
    rows = [row for row in rows if any(row)]
    for number, header in enumerate(rows[:3]):
        kept = [place for place, cell in enumerate(header) if plain_name(cell) in HEADINGS]
        if any(plain_name(cell) in NAME_KEYS for cell in header):
            rows = [
                [cell for place, cell in enumerate(row) if place in kept]
                for row in rows[number + 1 :]
            ]
            break
    return [list(filter(None, row)) for row in rows]


def _cells(item: Any) -> list[str]:
    if isinstance(item, dict):
        keys = (*NAME_KEYS, "id", "color", "colour")
        values = [value for key, value in item.items() if key.lower() in keys]
    else:
        values = [item]
    # One level of nesting holds [r, g, b].
    flat = [part for value in values for part in (value if isinstance(value, list) else [value])]
    return [part for part in flat if isinstance(part, str)]


def _legend(rows: list[list[str]], place: str) -> Legend:
    """Each row holds a name, and maybe an id and a colour (#RRGGBB, or three numbers)."""
    names: dict[int, str] = {}
    colours: dict[int, int] = {}
    for position, row in enumerate(rows):
        numbers = [int(cell) for cell in row if re.fullmatch(r"\d{1,9}", cell)]
        codes = [int(cell[1:], 16) for cell in row if COLOUR.fullmatch(cell)]
        words = [cell for cell in row if not cell.isdigit() and not COLOUR.fullmatch(cell)]
        if len(words) != 1 or len(numbers) not in (0, 1, 3, 4) or max(numbers, default=0) > 255:
            raise ChangenError(
                f"{place}: cannot read the class '{', '.join(row)}'. Give one class a line: its "
                "name, and if you like its id (up to 255) and its colour (#RRGGBB)."
            )
        value = numbers.pop(0) if len(numbers) in (1, 4) else position
        name = plain_name(words[0])
        require(
            value not in names and name not in names.values(),
            f"{place}: '{name}' or its id {value} is given twice.",
        )
        names[value] = name
        if codes or numbers:
            colours[value] = codes[0] if codes else int.from_bytes(bytes(numbers))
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
