"""Dates in file names, and the order of a series that follows from them."""

import re
from collections.abc import Sequence
from datetime import date, timedelta
from typing import Any

from changen.common.errors import UnreadableScene

MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")
YEAR, GAP = r"(?P<year>19[7-9]\d|20[0-3]\d)", r"[-_.,/ ]"
MONTH, DAY = r"(?P<month>\d\d?)", r"(?P<day>\d\d?)(?:st|nd|rd|th)?"
ENDINGS = "uary|ruary|ch|il|e|y|ust|t|tember|ober|ember"
WORD = rf"(?<![a-z])(?P<month>{'|'.join(MONTHS)})(?:{ENDINGS})?(?![a-z])"
TIME = r"(?:[t_ -]?(?P<time>\d\d[-:._]?\d\d(?:[-:._]?\d\d)?))?"
ISO_DAY = rf"{YEAR}{GAP}{MONTH}{GAP}{DAY}{TIME}"
DAY_FIRST, MONTH_FIRST = rf"{DAY}{GAP}{MONTH}{GAP}{YEAR}", rf"{MONTH}[-_/ ]{DAY}{GAP}{YEAR}"
# Each group is tried before the next. Spellings in a group may be mixed within a series.
SPELLINGS = (
    (
        ISO_DAY,
        rf"{YEAR}(?P<month>\d\d)(?P<day>\d\d){TIME}",
        rf"{YEAR}{GAP}?{WORD}{GAP}?{DAY}",
        rf"{DAY}{GAP}?{WORD}{GAP}*{YEAR}",
        rf"{WORD}{GAP}*{DAY}{GAP}+{YEAR}",
    ),
    (DAY_FIRST,),
    (MONTH_FIRST,),
    (rf"{YEAR}(?P<ordinal>\d\d\d)",),
    (
        rf"{YEAR}{GAP}{MONTH}",
        rf"{YEAR}(?P<month>\d\d)",
        rf"{WORD}{GAP}*{YEAR}",
        rf"{YEAR}{GAP}?{WORD}",
        rf"(?P<month>\d\d){GAP}{YEAR}",
    ),
    (YEAR,),
)

Moment = tuple[date, str]  # with the digits of the time of day


def in_time_order(names: Sequence[str], place: str) -> tuple[list[int], list[str]]:
    """Positions in `names` from the earliest, and each one's date; else natural order, no dates."""

    def order(keys: Sequence[Any]) -> list[int]:
        return sorted(range(len(names)), key=lambda n: (keys[n], _natural(names[n])))

    for spellings in SPELLINGS:
        moments = [_read(name, spellings) for name in names]
        known = [moment for moment in moments if moment]
        if len(set(known)) * 2 <= len(names):
            continue  # a number that most names share is not their date
        if None in moments:
            if spellings is SPELLINGS[0]:
                raise UnreadableScene(
                    f"In {place}, '{names[moments.index(None)]}' has no date like the others. "
                    "Rename or remove it."
                )
            continue
        rivals = [_read(name, (MONTH_FIRST,)) for name in names]
        if spellings == (DAY_FIRST,) and all(rivals) and order(rivals) != order(moments):
            raise UnreadableScene(
                f"The dates in {place} may start with the day or the month. Use YYYY-MM-DD."
            )
        return order(moments), [moment[0].isoformat() for moment in sorted(known)]
    return order([0] * len(names)), []


def is_dated(name: str) -> bool:
    return any(_read(name, spellings) for spellings in SPELLINGS[:3])


def is_a_date(name: str) -> bool:
    """Whether a folder's whole name is a month or a day."""
    return bool(re.fullmatch(r"\d{4}[-_.]\d\d([-_.]\d\d)?|\d{8}", name)) and bool(
        _read(name, SPELLINGS[0]) or _read(name, SPELLINGS[4])
    )


def _read(name: str, spellings: Sequence[str]) -> Moment | None:
    for spelling in spellings:
        for found in re.finditer(rf"(?<!\d){spelling}(?!\d)", name.lower()):
            parts = found.groupdict()
            month = parts.get("month", "1")
            month = MONTHS.index(month) + 1 if month in MONTHS else int(month)
            ordinal = int(parts.get("ordinal", 1))
            try:
                day = date(int(parts["year"]), month, int(parts.get("day", 1)))
            except ValueError:
                continue
            if 1 <= ordinal <= 366:
                return day + timedelta(ordinal - 1), re.sub(r"\D", "", parts.get("time") or "")
    return None


def _natural(name: str) -> list[Any]:
    parts = re.split(r"([0-9]+)", name.lower())
    return [int(part) if place % 2 else part for place, part in enumerate(parts)]
