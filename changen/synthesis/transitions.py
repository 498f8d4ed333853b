"""Transition matrices from YAML or CSV, by class name."""

import csv
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from changen.errors import ChangenError, require, suggest
from changen.textfile import parse_number, plain_name, read_text, read_yaml, split_list

Rule = tuple[str, str, str]  # from, to, odds


def read_transitions(path: Path, classes: Sequence[str]) -> NDArray[np.float64]:
    """A class without a rule never changes."""
    is_table = path.suffix.lower() in (".csv", ".tsv", ".txt")
    odds = np.full((len(classes), len(classes)), np.nan)
    for before, after, text in (
        _table_rules(path, classes) if is_table else _yaml_rules(path, classes)
    ):
        cell = _class_id(before, classes, path), _class_id(after, classes, path)
        place = f"{path}: {before} to {after}"
        require(np.isnan(odds[cell]), f"{place} is given twice.")
        try:
            odds[cell] = parse_number(text) if text.strip(" -") else 0
        except ChangenError as error:
            raise ChangenError(f"{place}: {error}") from error
        require(odds[cell] >= 0, f"{place} has negative odds.")
    odds = np.nan_to_num(odds)
    require(odds.sum() > odds.trace(), f"{path} lets no class turn into another.")
    # Odds and percentages of the same rules are the same setting.
    return (odds / odds.sum(axis=1, keepdims=True).clip(1e-300)).round(9)


def _class_id(name: str, classes: Sequence[str], path: Path) -> int:
    plain = plain_name(name)
    require(plain in classes, f"{path}: unknown class '{name}'. {suggest(plain, classes)}")
    return classes.index(plain)


def _yaml_rules(path: Path, classes: Sequence[str]) -> Iterator[Rule]:
    content: Any = read_yaml(path, classes)
    form = "'land: [water, vegetation]' or 'land: {water: 0.2, vegetation: 0.8}'"
    require(isinstance(content, dict), f"{path} must hold lines such as {form}.")
    for before, row in content.items():
        targets = split_list(row) if isinstance(row, str) else row
        pairs = targets.items() if isinstance(targets, dict) else [(to, "1") for to in targets]
        for after, text in pairs:
            require(
                isinstance(after, str) and isinstance(text, str),
                f"{path}: write the rule for '{before}' as {form}.",
            )
            require(
                not after.isdigit(),
                f"{path}: within braces, write the odds of '{before}' with a decimal point.",
            )
            yield before, after, text


def _table_rules(path: Path, classes: Sequence[str]) -> Iterator[Rule]:
    """A matrix with class names along both edges, or rows of from, to and odds."""
    lines = [line for line in read_text(path).splitlines() if not line.lstrip().startswith("#")]
    # Decimal commas put commas in every row of a table that something else separates.
    delimiter = next((mark for mark in "\t;|" if sum(mark in line for line in lines) > 1), ",")
    rows = [
        [cell.strip() for cell in row]
        for row in csv.reader(lines, delimiter=delimiter, skipinitialspace=True)
    ]
    rows = [row for row in rows if any(row) and not row[0].startswith("sep=")]
    while rows and not any(row[0] for row in rows):
        rows = [row[1:] for row in rows]
    while rows and _is_title(rows, classes):
        rows.pop(0)
    require(bool(rows), f"{path} holds no table.")
    header = rows[0]
    named = [plain_name(cell) in classes for cell in header]
    listed = all(len(row) > 1 and row[1][:1].isalpha() for row in rows[1:])
    if listed:
        for before, after, *rest in rows if any(named) else rows[1:]:
            require(not any(rest[1:]), f"{path}: the row '{before}, {after}' has too many cells.")
            yield before, after, rest[0] if rest and rest[0] else "1"
        return
    for before, *cells in rows[1:]:
        require(
            not any(cells[len(header) - 1 :]), f"{path}: the row '{before}' has too many cells."
        )
        for after, text in zip(header[1:], cells, strict=False):
            if after or text:
                yield before, after, text


def _is_title(rows: list[list[str]], classes: Sequence[str]) -> bool:
    """The first row is a title if it has one cell, or neither is a rule nor stands above one."""
    first, below = rows[0], rows[1][0] if len(rows) > 1 else ""
    mentions_class = any(plain_name(cell) in classes for cell in (*first, below))
    return not any(first[1:]) or (not mentions_class and len(list(filter(None, first))) < 3)
