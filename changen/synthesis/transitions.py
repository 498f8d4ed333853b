"""Transition matrices from YAML or CSV, by class name."""

import csv
from collections.abc import Iterator, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from changen.common.errors import ChangenError, require, suggest
from changen.common.files.typed_text import (
    is_table_furniture,
    is_total,
    parse_number,
    plain_name,
    read_text,
    read_yaml,
    split_list,
)

Rule = tuple[str, str, str]  # from, to, odds
Rows = list[list[str]]

LIST_HEADINGS = (
    ("from", "source", "before"),
    ("to", "target", "after"),
    ("odds", "probability", "prob", "p", "weight", "share"),
)


def read_transitions(path: Path, classes: Sequence[str]) -> NDArray[np.float64]:
    """A class without a rule never changes."""
    is_table = path.suffix.lower() in (".csv", ".tsv", ".txt")
    odds = np.full((len(classes), len(classes)), np.nan)
    for before, after, text in (
        table_rules(path, classes) if is_table else _yaml_rules(path, classes)
    ):
        cell = _class_id(before, classes, path), _class_id(after, classes, path)
        place = f"{path}: {before} to {after}"
        require(np.isnan(odds[cell]), f"{place} is given twice.")
        require(bool(text.strip()), f"{place} has no odds. If it never happens, write 0.")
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


def table_rules(path: Path, classes: Sequence[str]) -> Iterator[Rule]:
    rows = _read_rows(path)
    while rows and _is_title(rows, classes):
        rows.pop(0)
    require(bool(rows), f"{path} holds no table.")
    header = [plain_name(cell) for cell in rows[0]]
    for row in rows[1:]:
        require(not any(row[len(header) :]), f"{path}: the row '{row[0]}' has too many cells.")
        row += [""] * (len(header) - len(row))
    columns = [
        next((header.index(name) for name in names if name in header), None)
        for names in LIST_HEADINGS
    ]
    if columns[0] is not None and columns[1] is not None:
        return _list_rules(path, rows[1:], [place for place in columns if place is not None])
    if all(name in classes for name in header[:2]) and len(header) <= 3:
        return _list_rules(path, rows, range(len(header)))
    return _matrix_rules(path, rows, classes)


def _read_rows(path: Path) -> Rows:
    lines = [
        line
        for line in read_text(path).splitlines()
        if not line.lstrip().startswith("#") and not is_table_furniture(line)
    ]
    # Decimal commas put commas in every row of a table that something else separates.
    delimiter = next((mark for mark in "\t;|" if sum(mark in line for line in lines) > 1), ",")
    cells = csv.reader(lines, delimiter=delimiter, skipinitialspace=True)
    rows = [[cell.strip() for cell in row] for row in cells]
    return [row for row in rows if any(row) and not is_total(row)]


def _is_title(rows: Rows, classes: Sequence[str]) -> bool:
    """A title has one cell, or is narrower than the table and names no class."""
    filled = [sum(map(bool, row)) for row in rows[:2]]
    names = {plain_name(cell) for cell in rows[0]}
    return filled[0] == 1 or (filled[0] < filled[-1] and names.isdisjoint({*classes, "from"}))


def _list_rules(path: Path, rows: Rows, columns: Sequence[int]) -> Iterator[Rule]:
    for row in rows:
        before, after, odds, *_ = (*(row[place] for place in columns), "1", "1")
        require(bool(odds), f"{path}: {before} to {after} has no odds.")
        yield before, after, odds


def _matrix_rules(path: Path, rows: Rows, classes: Sequence[str]) -> Iterator[Rule]:
    """Columns of words other than the classes' are remarks."""
    columns = [column for column in zip(*rows, strict=False) if any(column)]
    labels = max(
        columns, key=lambda column: sum(plain_name(cell) in classes for cell in column[1:])
    )
    require(
        any(plain_name(cell) in classes for cell in labels[1:]),
        f"{path} needs the columns from, to and odds, or else class names along its top and "
        f"side. The classes are {', '.join(classes)}.",
    )
    rules: list[Rule] = []
    for column in columns:
        after, *cells = column
        numeric = any(cell[:1].isdigit() for cell in cells) and not any(
            cell[:1].isalpha() for cell in cells
        )
        if column is not labels and (
            (numeric and not is_total([after])) or plain_name(after) in classes
        ):
            rules += [(before, after, text) for before, text in zip(labels[1:], cells, strict=True)]
    _refuse_gaps(path, rules)
    return ((before, after, text or "0") for before, after, text in rules)


def _refuse_gaps(path: Path, rules: list[Rule]) -> None:
    """An empty cell is 0 only where the table shows that it is meant so.

    It does on the diagonal, in a table that leaves all its zeros empty, and in a row whose other
    cells already sum to 1.
    """
    odds = {rule: _odds(rule[2]) for rule in rules}
    gaps = [rule for rule in rules if not rule[2]]
    for before, after, _ in gaps:
        row = sum(value or 0 for rule, value in odds.items() if rule[0] == before)
        meant = len(gaps) > 1 and (0 not in odds.values() or abs(row - 1) < 1e-6)
        require(
            meant or plain_name(before) == plain_name(after),
            f"{path}: {before} to {after} has no odds. If it never happens, write 0.",
        )


def _odds(text: str) -> float | None:
    with suppress(ChangenError):  # reported with its place, when the rule is read
        return parse_number(text)
    return 0 if text == "-" else None
