"""One step from a date to the next: which events run, and the outcome that they add up to."""

from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from itertools import pairwise
from typing import Any

import numpy as np

from changen.common.errors import ChangenError, require
from changen.common.tiles import IGNORE, Image, Instances, Mask, Region, Tile
from changen.events.donors import Donor
from changen.events.event import Effect, Event, Guide, Site

USUAL_COUNTERS = ("created", "removed", "edited")  # every sample has these


@dataclass(frozen=True, eq=False)
class Outcome:
    mask: Mask  # the condition of the next date
    change: Mask  # 0 unchanged, 1 changed, 255 ignore
    counts: Mapping[str, int] = field(default_factory=dict)  # by each event's counter
    guides: tuple[Guide, ...] = ()  # to lay over the earlier date, in this order
    unguided: Region | None = None  # what is painted from nothing, if that is not just the change
    instances: Instances | None = None
    kinds: Mask | None = None  # for contours, as an `Effect` has them
    named: Mapping[tuple[str, str], int] = field(default_factory=dict)


def change_between(before: Mask, after: Mask) -> Mask:
    return np.where(before == IGNORE, IGNORE, after != before).astype(np.uint8)


def pseudo_dates(tiles: Sequence[Tile]) -> tuple[list[Image], list[Mask], list[Mask]]:
    """Unrelated tiles as the images, masks and changes of a pseudo-pair (STAR, Zheng et al.)."""
    ignored = np.any([tile.mask == IGNORE for tile in tiles], axis=0)
    masks = [np.where(ignored, IGNORE, tile.mask) for tile in tiles]
    images = [tile.image for tile in tiles if tile.image is not None]
    return images, masks, [change_between(*dates) for dates in pairwise(masks)]


def take_step(
    site: Site,
    drawn: Sequence[Event],
    then: Sequence[Event],
    generator: np.random.Generator,
    lent: Mapping[str, Sequence[Donor]] | None = None,
) -> Outcome:
    """Runs some of `drawn`, the rest too if nothing has changed, and then all of `then`.

    `lent` has each event's donors, by its name.
    """
    step = _Step(site, lent or {})
    for event in (one for one in then if one.excludes_others):
        step.run(event, generator)
        if any(step.counts.values()):
            return step.outcome()
    order = [drawn[number] for number in generator.permutation(len(drawn))]
    wanted = int(generator.integers(len(order))) + 1 if order else 0
    for event in drawn:
        if event.weight < 1 and generator.random() >= event.weight:
            order.sort(key=lambda other: other is event)
            wanted = min(wanted, len(order) - 1)
    for done, event in enumerate(order):
        if done >= wanted and any(step.counts.values()):
            break
        step.run(event, generator)
    for event in (one for one in then if not one.excludes_others):
        step.run(event, generator)
    return step.outcome()


def checked_mask(mask: Any, classes: Sequence[str], what: str = "The mask") -> Mask:
    ids = np.asarray(mask)
    require(ids.ndim == 2, f"{what} must have two axes, not shape {ids.shape}.")
    if ids.dtype == np.uint8:
        unknown = ids[(ids >= len(classes)) & (ids != IGNORE)]
    else:
        unknown = ids[~np.isin(ids, [*range(len(classes)), IGNORE])]
    if unknown.size:
        raise ChangenError(f"{what} holds {unknown[0]}, but the classes are {tuple(classes)}.")
    return np.ascontiguousarray(ids, np.uint8)


class _Step:
    """It derives the change from the masks, so that no event can make a label inexact."""

    def __init__(self, site: Site, lent: Mapping[str, Sequence[Donor]]) -> None:
        self.site, self.lent, self.unguided = site, lent, np.zeros_like(site.changed)
        self.counts: Counter[str] = Counter()
        self.guides: list[Guide] = []
        self.kinds: Mask | None = None
        self.named: Counter[tuple[str, str]] = Counter()

    def run(self, event: Event, generator: np.random.Generator) -> None:
        site = replace(self.site, donors=self.lent.get(event.name, self.site.donors))
        free = site.mask != IGNORE  # first, as an event might write to it after all
        effect = event(site, generator)
        mask = _checked(effect, event, site)
        after = np.where(free & (mask != IGNORE), mask, site.so_far)
        changed = free & (effect.changed if event.on_contours else after != site.so_far)
        self.unguided |= changed
        if guide := effect.guide:
            self.guides.append(guide)
            self.unguided = (self.unguided & (guide.cover < 1)) | guide.unguided
        self.counts[event.counter or event.name] += int(effect.count)
        if effect.removed:
            self.counts["removed"] += effect.removed
        if effect.kinds is not None:
            self.kinds = effect.kinds
            self.named.update(effect.named)
        instances = site.instances if effect.instances is None else effect.instances
        self.site = replace(site, so_far=after, changed=site.changed | changed, instances=instances)

    def outcome(self) -> Outcome:
        site = self.site
        change = np.where(site.before == IGNORE, IGNORE, site.changed).astype(np.uint8)
        return Outcome(
            site.so_far,
            change,
            self.counts,
            tuple(self.guides),
            self.unguided,
            site.instances,
            self.kinds,
            self.named,
        )


def _checked(effect: Any, event: Event, site: Site) -> Mask:
    who, shape = f"the event '{event.name}'", site.before.shape
    require(isinstance(effect, Effect), f"The result of {who} must be a changen.Effect.")
    mask = checked_mask(effect.mask, site.classes, f"The mask from {who}")
    require(mask.shape == shape, f"The mask from {who} is {mask.shape}, and the tile {shape}.")
    require(
        not event.on_contours or np.shape(effect.changed) == shape,
        f"The effect of {who} needs `changed`, as contours do not tell the change.",
    )
    if guide := effect.guide:
        kinds = [(np.shape(part), np.asarray(part).dtype) for part in guide]
        require(
            kinds == [((*shape, 3), np.uint8), (shape, np.float32), (shape, bool)],
            f"The guide from {who} needs a uint8 RGB image, a float32 cover and a boolean region, "
            "each of the tile's size.",
        )
    return mask
