"""Transition rules from a spreadsheet: a matrix, or a list of from, to and odds."""

import csv
from collections.abc import Iterator, Sequence
from pathlib import Path

from changen.common.errors import require
from changen.common.typed_text import plain_name, read_text

Rule = tuple[str, str, str]  # from, to, odds
Rows = list[list[str]]

LIST_HEADINGS = (
    ("from", "source", "before"),
    ("to", "target", "after"),
    ("odds", "probability", "prob", "p", "weight", "share"),
)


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
    lines = [line for line in read_text(path).splitlines() if not line.lstrip().startswith("#")]
    # Decimal commas put commas in every row of a table that something else separates.
    delimiter = next((mark for mark in "\t;|" if sum(mark in line for line in lines) > 1), ",")
    cells = csv.reader(lines, delimiter=delimiter, skipinitialspace=True)
    rows = [[cell.strip() for cell in row] for row in cells]
    return [row for row in rows if any(row) and not row[0].startswith("sep=")]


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
    for column in columns:
        after, *cells = column
        numeric = any(cell[:1].isdigit() for cell in cells) and not any(
            cell[:1].isalpha() for cell in cells
        )
        if column is not labels and (numeric or plain_name(after) in classes):
            yield from (
                (before, after, text) for before, text in zip(labels[1:], cells, strict=True)
            )
