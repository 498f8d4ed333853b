"""Text that people typed or exported: with any line end, and any way to write a number."""

import json
import logging
import re
from collections.abc import Iterable
from decimal import Decimal
from pathlib import Path
from typing import Any

import yaml

from changen.common.errors import ChangenError, require

log = logging.getLogger(__name__)

MAX_TYPED_BYTES = 2**20
PLAIN_SPACES = {0xA0: " ", 0x202F: " ", 0xFEFF: None, 0x200B: None, 0x1A: None}
PLAIN_QUOTES = {0x2018: "'", 0x2019: "'", 0x201C: '"', 0x201D: '"'}
MULTIPLIERS = {"": 1, "k": 10**3, "m": 10**6}


def read_text(path: Path, limit: int = MAX_TYPED_BYTES) -> str:
    try:
        with path.open("rb") as file:
            data = file.read(limit + 1) if path.stat().st_size <= limit else None
    except OSError as error:
        raise ChangenError(f"{path} cannot be read: {error.strerror}.") from error
    if data is None or len(data) > limit:
        raise ChangenError(f"{path} is larger than the limit of {limit // 2**20} MB for its kind.")
    return decoded_text(data, path)


def decoded_text(data: bytes, path: Path) -> str:
    """`path` is the file that messages name."""
    try:
        text = data.decode(json.detect_encoding(data))  # UTF-8, -16 or -32
    except UnicodeDecodeError as error:
        raise ChangenError(
            f"{path} is not Unicode text: see its byte {error.start:,}. Save it as UTF-8, which a "
            "spreadsheet calls 'CSV UTF-8'."
        ) from error
    require("\0" not in text, f"{path} is not a text file.")
    return re.sub(r"\r+\n?", "\n", text).translate(PLAIN_SPACES)


class _Loader(yaml.BaseLoader):
    """Leaves every value as text, so that `no`, `1e-4` and `1_200` are read by their meaning."""

    def construct_mapping(self, node: Any, deep: bool = False) -> Any:
        seen = set()
        for key, _ in node.value:
            if (name := plain_name(str(key.value))) in seen:
                raise yaml.MarkedYAMLError(
                    problem=f"'{name}' is given twice", problem_mark=key.start_mark
                )
            seen.add(name)
        return super().construct_mapping(node, deep)


def read_yaml(path: Path, keys: Iterable[str] = ()) -> Any:
    """Nested lists and mappings of text. JSON is YAML too.

    A title on the first line is dropped, unless it starts with one of `keys` and so may be a
    setting without its colon.
    """
    text = read_text(path).expandtabs(4).translate(PLAIN_QUOTES)
    title = re.match(r"\s*(\w[^:=\n]*)\n\s*\S", text)
    if title and not f"{plain_name(title[1])}_".startswith(tuple(f"{key}_" for key in keys)):
        log.info("%s: '%s' is taken for a title.", path, title[1])
        text = text.replace(title[1], "", 1)
    try:
        return yaml.load(text, _Loader)
    except (yaml.YAMLError, RecursionError) as error:
        mark = getattr(error, "problem_mark", None)
        place = f"{path}, line {mark.line + 1}" if mark else str(path)
        raise ChangenError(f"{place}: {getattr(error, 'problem', 'not valid YAML')}.") from error


def plain_name(text: str) -> str:
    """`Guidance-Ratio` and `guidance ratio` are both `guidance_ratio`."""
    return re.sub(r"[-\s_]+", "_", text.strip().casefold()).strip("_")


def split_list(text: str) -> list[str]:
    return [item.strip() for item in re.split(r"[,;]", text) if item.strip()]


def is_table_furniture(line: str) -> bool:
    """An empty row, a ruled line, or a spreadsheet's note of its separator."""
    return bool(re.fullmatch(r"""\s*("?sep=.*|[-=|,;"\s]*)""", line, re.IGNORECASE))


def is_total(row: Iterable[str]) -> bool:
    """Whether a table's row sums up the others."""
    words = [plain_name(cell).rstrip(":") for cell in row if cell[:1].isalpha()]
    return bool(words) and words[0] in ("total", "totals", "sum", "subtotal", "grand_total")


def parse_number(text: str) -> float:
    """Reads a decimal point or comma, and a percent sign."""
    found = re.fullmatch(
        r"([-+]?(?:\d+[.,]?\d*|[.,]\d+)(?:e[-+]?\d{1,2})?) ?(%?)", text.strip().lower()
    )
    if not found:
        raise ChangenError(f"'{text}' is not a number.")
    return float(found[1].replace(",", ".")) / (100 if found[2] else 1)


def parse_count(text: str) -> int:
    """Reads 15k, 1.2M, 1_200_000, 1,200,000 and 1e6."""
    digits = text.strip().lower()
    if re.fullmatch(r"[1-9]\d{0,2}(\.\d{3}|,\d{3} ?[km])", digits):
        raise ChangenError(f"'{text}' could mean thousands or a fraction. Write digits alone.")
    if re.fullmatch(r"[1-9]\d{0,2}([,. '])\d{3}(\1\d{3})*", digits):
        digits = re.sub(r"\D", "", digits)
    found = re.fullmatch(r"\+?(\d[\d_]{0,30}(?:[.,]\d{1,30})?(?:e\+?\d{1,2})?) ?([km]?)", digits)
    value = Decimal(found[1].replace(",", ".")) * MULTIPLIERS[found[2]] if found else None
    if value is None or value != int(value):
        raise ChangenError(
            f"'{text}' is not a count. Write a whole number such as 40, 15k or 1.2M."
        )
    return int(value)
