"""Donors lend only within fixed groups of scenes, so that whole groups can be held out."""

from collections import OrderedDict
from collections.abc import Mapping, Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from changen.common.randomness import derived_seed, stream
from changen.common.tiles import Tile
from changen.events.donors import Donor
from changen.events.event import Event
from changen.imagery.tiling import TileReader
from changen.shards.reading.scenes import by_lot, ground_of

# Like coins, groups of 1, 2, 2, 5, 10, 10, 20 and 50% add up to any share, and yet most scenes
# have many others to choose from.
GROUP_ENDS = (1, 3, 5, 10, 20, 30, 50)
SMALLEST_POOL = 4
KEPT_PIXELS = 2**24  # each group has a pool
CACHE_BYTES = 2**27  # so that the few scenes of a small source are decoded once


class PoolShape(NamedTuple):
    size: int
    samples_a_donor: int  # before another pool takes its place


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


class Donors:
    """A sample's donors depend on the seed, its index and its group.

    An event that chooses gets a pool, which neighbouring samples share, so that each has a choice
    and reads few. Any other gets the `each` tiles that are read for each of a sample's `steps`.
    """

    def __init__(
        self, reader: TileReader, groups: DonorGroups, steps: int, each: int, pool: PoolShape
    ) -> None:
        self._samples_a_donor = pool.samples_a_donor
        self._groups, self._in_a_row = groups, reader.in_a_row
        self._steps, self._each = steps, each
        pooled = DonorReader(reader, groups, derived_seed(reader.seed, "pool"))
        own = DonorReader(reader, groups, derived_seed(reader.seed, "donor"), steps * each)
        # It is ground that they mostly give, so they are not moved toward objects.
        pooled.framing = own.framing = reader.framing._replace(object_focus=0.0)
        pooled.in_a_row = 1
        self._pooled, self._own = pooled.twin(CACHE_BYTES), own.twin(CACHE_BYTES)
        fitting = KEPT_PIXELS // reader.size**2
        # A large tile has more ground to offer, and a small group has less.
        most = min(pool.size, max(SMALLEST_POOL, fitting // (len(GROUP_ENDS) + 1)))
        sizes = [min(most, SMALLEST_POOL * len(members)) for members in groups.members]
        self._sizes = sizes if groups.parted else [pool.size]
        self._room = max(sum(self._sizes), fitting)
        self._kept: OrderedDict[tuple[int, int], Donor] = OrderedDict()

    def __call__(self, event: Event, index: int, tile: Tile, step: int) -> list[Donor]:
        if event.chooses_donors:
            return self._pool(index, tile)
        first, reader = (index * self._steps + step) * self._each, self._own
        numbers = range(first, first + self._each if event.donors else first)
        read = zip(numbers, reader.tiles(numbers), strict=True)
        return [Donor.of(reader.beside(tile, *one)) for one in read]

    def _pool(self, index: int, tile: Tile) -> list[Donor]:
        group = self._groups.of_tile(tile)
        size, members = self._sizes[group], self._groups.members[group]
        turns_of_group = index // self._in_a_row * len(members) // len(self._groups.number_of)
        first = turns_of_group // (self._samples_a_donor * size) * size
        return [self._donor(group, number) for number in range(first, first + size)]

    def _donor(self, group: int, number: int) -> Donor:
        if (group, number) not in self._kept:
            self._kept[group, number] = Donor.of(self._read(self._pooled, group, number))
            if len(self._kept) > self._room:
                self._kept.popitem(last=False)
        self._kept.move_to_end((group, number))
        return self._kept[group, number]

    def _read(self, reader: DonorReader, group: int, number: int) -> Tile:
        scene = None
        if self._groups.parted:  # a group's members are in random order already
            members = self._groups.members[group]
            start = stream(reader.seed, "start", group).integers(len(members))
            scene = int(members[(start + number) % len(members)])
        return next(reader.tiles([number], scene))
