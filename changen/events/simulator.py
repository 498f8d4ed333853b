"""Change event simulation on class masks."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from changen.common.errors import ChangenError, require, require_choice
from changen.common.regions import Instance, find_instances
from changen.common.tiles import BUILDING_CLASSES, IGNORE, Mask
from changen.events.attributes import edit_attributes
from changen.events.objects import MIN_OBJECT_PIXELS, REMOVAL_LIMIT, create_objects, remove_objects
from changen.events.outcome import Outcome, change_between
from changen.events.roles import default_odds, ground_classes, is_land_cover, object_classes

EVENT_KINDS = ("create", "remove", "edit")
MAX_MODELS_PER_EXAMPLE = 16


def default_kinds(classes: Sequence[str]) -> tuple[str, ...]:
    return ("edit",) if is_land_cover(classes) else ("create", "remove")


class EventSimulator:
    """Turns a mask into that of a later date. It needs no model, and keeps no random state.

    Args:
        classes: The name of each mask value.
        events: Any of `create`, `remove` and `edit`; by default, what suits the classes.
        transitions: For `edit`, the odds that the class of a row turns into that of a column.
        examples: Masks whose objects may be copied, so that a mask without any can gain some.
        removal_limit: The largest share of a mask's objects that a removal aims at.
        creation_weight: Below 1, `create` sits out the other draws, unless nothing else happens.
    """

    def __init__(
        self,
        classes: Sequence[str] = BUILDING_CLASSES,
        events: Sequence[str] | None = None,
        transitions: Any = None,
        examples: Sequence[Mask] = (),
        removal_limit: float = REMOVAL_LIMIT,
        creation_weight: float = 1.0,
    ) -> None:
        require(0 <= removal_limit <= 1, "removal_limit must be from 0 to 1.")
        require(0 <= creation_weight <= 1, "creation_weight must be from 0 to 1.")
        self.removal_limit, self.creation_weight = removal_limit, creation_weight
        self.classes = tuple(classes)
        wanted = default_kinds(classes) if events is None else events
        require(len(wanted) > 0, f"No event is chosen. Choose from: {', '.join(EVENT_KINDS)}.")
        for kind in wanted:
            require_choice("event", kind, EVENT_KINDS)
        self.events = tuple(kind for kind in EVENT_KINDS if kind in wanted)
        odds = default_odds(classes) if transitions is None else np.array(transitions, float)
        require(
            odds.shape == (len(classes),) * 2 and bool(np.all(np.isfinite(odds) & (odds >= 0))),
            f"transitions must be {len(classes)} x {len(classes)} odds, none of them negative.",
        )
        self.transitions = odds
        self._objects, self._ground = object_classes(classes), ground_classes(classes)
        self._models = [
            model for mask in examples for model in self._whole(mask)[:MAX_MODELS_PER_EXAMPLE]
        ]

    def __call__(
        self, mask: Mask, generator: np.random.Generator, first: Mask | None = None
    ) -> Outcome:
        """Runs a random selection of the events, and the rest too if nothing has changed.

        In a series, `first` is the first date's mask. Edits keep to its borders, or neighbours
        that once took the same class would merge until one class filled the tile.
        """
        mask = self._checked(mask)
        parcels = mask if first is None else first
        order = generator.permutation(self.events).tolist()
        wanted = int(generator.integers(len(order))) + 1
        if (
            self.creation_weight < 1
            and "create" in order
            and generator.random() >= self.creation_weight
        ):
            order.sort(key="create".__eq__)
            wanted = min(wanted, len(order) - 1)
        after, counts = mask, dict.fromkeys(EVENT_KINDS, 0)
        for done, kind in enumerate(order):
            if done >= wanted and any(counts.values()):
                break
            # Hiding what has changed keeps one event from undoing another.
            touched = after != mask
            changed, counts[kind] = self._run(
                kind, np.where(touched, IGNORE, mask), generator, parcels
            )
            after = np.where(touched, after, changed)
        change = change_between(mask, after)
        return Outcome(after, change, counts["create"], counts["remove"], counts["edit"])

    def _run(
        self, kind: str, mask: Mask, generator: np.random.Generator, parcels: Mask
    ) -> tuple[Mask, int]:
        if kind == "edit":
            return edit_attributes(mask, self.transitions, generator, parcels)
        if kind == "remove":
            return remove_objects(mask, self._objects, self._ground, generator, self.removal_limit)
        # The tile's own objects suit its scale and street grid, so they make half the choice.
        own, models = self._whole(mask), self._models
        if own:
            models = models + own * max(1, len(models) // len(own))
        models = models or find_instances(mask, self._objects, MIN_OBJECT_PIXELS)
        return create_objects(mask, np.isin(mask, self._ground), models, generator)

    def _whole(self, mask: Mask) -> list[Instance]:
        instances = find_instances(np.asarray(mask), self._objects, MIN_OBJECT_PIXELS)
        return [instance for instance in instances if not instance.cut]

    def _checked(self, mask: Any) -> Mask:
        ids = np.asarray(mask)
        require(ids.ndim == 2, f"A mask has two axes, not shape {ids.shape}.")
        unknown = ids[~np.isin(ids, [*range(len(self.classes)), IGNORE])]
        if unknown.size:
            raise ChangenError(f"The mask holds {unknown[0]}, but the classes are {self.classes}.")
        return np.ascontiguousarray(ids, np.uint8)
