"""`--mix`: the shares of a set's samples that show each transition, and how a sample is counted."""

import re
from collections.abc import Iterator, Mapping, Sequence
from itertools import combinations
from typing import Any

import numpy as np

from changen.common.class_names import family, painted_family
from changen.common.errors import ChangenError, require, suggest
from changen.common.files.typed_text import PLAIN_SPACES, parse_number, plain_name
from changen.common.tiles import Region

UNCHANGED, OTHER, ANY = "unchanged", "other", "any"
EXAMPLE = "'40% vegetation to building, 20% to water, 30% unchanged'"
NUMBER = r"(?:\d+(?:[.,]\d+)?|\.\d+) ?%?"
FORMS = (
    rf"(?P<share>{NUMBER})(?: *[=:] *| +|(?<=%))(?:of (?:the )?(?:pairs|samples) )?(?P<what>.+)",
    rf"(?P<what>.+?)(?: *[=:] *| +)(?P<share>{NUMBER})",
)
# A comma parts two entries, unless it follows a lone 0, or has digits and a % after it.
BETWEEN = r"[;\n]|(?<!\b0),(?:(?<!\d,)|(?!\d+ ?%))|,(?!\d)| and "
LONGEST, GOLDEN = 4000, (5**0.5 - 1) / 2

Transitions = Mapping[tuple[str, str], int]  # changed pixels, by the names before and after


def parse_mix(given: Any) -> dict[str, float]:
    """From text, a list of entries or a mapping. Keys are 'A to B' and 'unchanged', in order."""
    shares: dict[str, float] = {}
    for what, share in _entries(given):
        key = _key(what)
        require(key not in shares, f"'{key}' is given twice.")
        shares[key] = parse_number(share)
        require(0 <= shares[key] <= 1, f"{share} is no share. Write 40% or 0.4.")
    require(bool(shares), f"it is empty. Write it as {EXAMPLE}.")
    total = sum(shares.values())
    require(total <= 1 + 1e-6, f"the shares add up to {total * 100:g}%, which is more than all.")
    return {key: round(shares[key], 9) for key in sorted(shares)}


def _entries(given: Any) -> Iterator[tuple[str, str]]:
    if isinstance(given, Mapping):
        yield from ((str(what), str(share)) for what, share in given.items())
        return
    text = ";".join(map(str, given)) if isinstance(given, list | tuple) else str(given)
    require(len(text) <= LONGEST, f"it is longer than {LONGEST:,} characters.")
    for entry in re.split(BETWEEN, text.translate(PLAIN_SPACES).lower()):
        if entry := " ".join(entry.split()):
            found = next(filter(None, (re.fullmatch(form, entry) for form in FORMS)), None)
            if not found:
                raise ChangenError(f"'{entry}' has no share. Write it as {EXAMPLE}.")
            yield found["what"], found["share"]


def _key(what: str) -> str:
    if plain_name(what) in (UNCHANGED, "no_change", "without_change"):
        return UNCHANGED
    ends = re.split(
        r"[-=]?>|→|(?:^|[\s_-])to(?:[\s_-]|$)", what.strip().lower().removeprefix("from ")
    )
    require(
        len(ends) == 2, f"'{what}' is neither 'unchanged' nor a transition such as 'tree to water'."
    )
    return " to ".join(plain_name(one).replace("*", "") or ANY for one in ends)


class Mix:
    """A sample shows a transition if that makes up more than half of its changed pixels."""

    def __init__(self, shares: Mapping[str, float], names: Sequence[str]) -> None:
        self.names = tuple(names)
        self.wanted = {key: self._matrix(key) for key in shares if key != UNCHANGED}
        for (one, matrix), (other, its) in combinations(self.wanted.items(), 2):
            require(not (matrix & its).any(), f"In --mix, '{one}' and '{other}' overlap. Keep one.")
        rest = round(1 - sum(shares.values()), 6)
        self.shares = dict(shares) | ({OTHER: rest} if rest > 0 else {})

    def asked_of(self, index: int) -> str:
        """Steps of the golden ratio meet the shares in any stretch of the samples."""
        ends = np.cumsum(list(self.shares.values()))
        return list(self.shares)[
            np.searchsorted(ends, (index + 1) * GOLDEN % 1 * ends[-1], "right")
        ]

    def shown_by(self, transitions: Transitions) -> str:
        ids = {name: value for value, name in enumerate(self.names)}
        changed = {ends: pixels for ends, pixels in transitions.items() if ends[0] != ends[1]}
        total = sum(changed.values())
        known = [(ids[a], ids[b], one) for (a, b), one in changed.items() if {a, b} <= ids.keys()]
        for key, matrix in self.wanted.items():
            if 2 * sum(pixels for a, b, pixels in known if matrix[a, b]) > total:
                return key
        return OTHER if total else UNCHANGED

    def _matrix(self, key: str) -> Region:
        before, after = (self._meant(word) for word in key.split(" to "))
        matrix = np.outer(before, after) & ~np.eye(len(self.names), dtype=bool)
        require(bool(matrix.any()), f"In --mix, '{key}' is no change.")
        return matrix

    def _meant(self, word: str) -> list[bool]:
        """A class, and else the classes of a family."""
        for name in (word, word.removesuffix("s")):
            if name in self.names:
                return [one == name for one in self.names]
        meant = [
            word in (ANY, "anything") or family(word) in (family(one), painted_family(one))
            for one in self.names
        ]
        known = dict.fromkeys([*self.names, *map(family, self.names), ANY])
        require(any(meant), f"--mix names '{word}', which the source lacks. {suggest(word, known)}")
        return meant
