"""Transition matrices from YAML or CSV, by class name."""

from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from changen.common.errors import ChangenError, require, suggest
from changen.common.files.typed_text import parse_number, plain_name, read_yaml, split_list
from changen.synthesis.transitions.table import Rule, table_rules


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
