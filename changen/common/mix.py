"""`--mix`: the shares of a set's samples that show each transition, and how a sample is counted."""

from collections.abc import Mapping, Sequence
from itertools import combinations

import numpy as np

from changen.common.class_names import family, painted_family
from changen.common.errors import require, suggest
from changen.common.files.typed_mix import ANY, UNCHANGED
from changen.common.tiles import Region

OTHER, GOLDEN = "other", (5**0.5 - 1) / 2

Transitions = Mapping[tuple[str, str], int]  # changed pixels, by the names before and after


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
