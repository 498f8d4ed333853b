"""Scenes lend only within fixed groups, so that whole groups can be held out for validation."""

from collections.abc import Mapping, Sequence
from itertools import pairwise

import numpy as np

from changen.common.randomness import stream
from changen.common.tiles import Tile
from changen.imagery.tiling import TileReader
from changen.shards.reading.scenes import by_lot, ground_of

# Like coins, groups of 1, 2, 2, 5, 10, 10, 20 and 50% add up to any share, and yet most scenes
# have many others to choose from.
GROUP_ENDS = (1, 3, 5, 10, 20, 30, 50)


class DonorGroups:
    """They depend on the scenes' names alone, so all sets from one source have the same."""

    def __init__(
        self, names: Sequence[str], parted: bool = True, place_of: Mapping[str, str] | None = None
    ) -> None:
        self.parted, self.number_of = parted, {name: number for number, name in enumerate(names)}
        self.members = [np.arange(len(names))]
        if parted:
            grounds = [ground_of((place_of or {}).get(name, name)) for name in names]
            rank_of = {ground: rank for rank, ground in enumerate(by_lot(grounds))}
            ranks = np.array([rank_of[ground] for ground in grounds])
            order = np.argsort(ranks, kind="stable")
            ends = np.searchsorted(ranks[order], _ends(len(rank_of)))
            self.members = [order[start:end] for start, end in pairwise(ends)]
        self._group_of = np.zeros(len(names), int)
        for group, members in enumerate(self.members):
            self._group_of[members] = group

    def of_scene(self, number: int) -> int:
        return int(self._group_of[number])

    def of_tile(self, tile: Tile) -> int:
        return self.of_scene(self.number_of[tile.source])


def _ends(count: int) -> list[int]:
    """Only the first group may be a single scene, which has to lend to itself."""
    ends = [0]
    for percent in GROUP_ENDS:
        if (end := (percent * count + 50) // 100) > ends[-1]:
            end = max(end, ends[-1] + 2) if ends[-1] else end
            ends += [end] if end <= count - 2 else []
    return [*ends, count]


class DonorReader(TileReader):
    """Reads `each` donors for each tile of `host`, from other scenes of that tile's group."""

    def __init__(self, host: TileReader, groups: DonorGroups, seed: int, each: int = 1) -> None:
        # As a twin, it lists the scenes that it skips with the host's.
        vars(self).update(vars(host))
        self.host, self.groups, self.seed, self.each = host, groups, seed, each
        self.reopen()

    def scene_number(self, index: int) -> int:
        if not self.groups.parted:
            return super().scene_number(index)
        return self._lender(self.host.scene_number(index // self.each), index)

    def another(self, number: int, generator: np.random.Generator) -> int:
        members = self.groups.members[self.groups.of_scene(number)]
        return int(members[generator.integers(len(members))])

    def beside(self, tile: Tile, index: int, donor: Tile) -> Tile:
        """Donor `index` as it was read ahead, unless `tile` stands in for an unreadable scene."""
        if self.groups.of_tile(donor) == self.groups.of_tile(tile):
            return donor
        lender = self._lender(self.groups.number_of[tile.source], index)
        return self.framed(lender, stream(self.seed, "tile", index))

    def _lender(self, host: int, index: int) -> int:
        members = self.groups.members[self.groups.of_scene(host)]
        sample, place = divmod(index, self.each)
        generator = stream(self.seed, "lender", sample // self.in_a_row, place)
        drawn = int(members[generator.integers(max(1, len(members) - 1))])
        return int(members[-1]) if drawn == host else drawn
