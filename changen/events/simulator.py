"""Change event simulation on class masks, without a source or a model."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from changen.common.errors import require
from changen.common.tiles import BUILDING_CLASSES, Mask
from changen.events.built_in import build_events, declared, default_events, in_order, name_of
from changen.events.event import Event, Setup, Site
from changen.events.kinds.removal import REMOVAL_LIMIT
from changen.events.roles import default_odds
from changen.events.step import Outcome, checked_mask, take_step


class EventSimulator:
    """Turns a mask into that of a later date. It needs no model, and keeps no random state.

    Args:
        classes: The name of each mask value.
        events: Any of `create`, `remove` and `edit`, and `Event`s of your own. By default, what
            suits the classes.
        transitions: For `edit`, the odds that the class of a row turns into that of a column.
        examples: Masks whose objects may be copied, so that a mask without any can gain some.
        removal_limit: The largest share of a mask's objects that a removal aims at.
        creation_weight: Below 1, `create` sits out the other draws, unless nothing else happens.
        ground: The classes that objects may stand on, such as `["ship=water"]`.
    """

    def __init__(
        self,
        classes: Sequence[str] = BUILDING_CLASSES,
        events: Sequence[str | Event] | None = None,
        transitions: Any = None,
        examples: Sequence[Mask] = (),
        removal_limit: float = REMOVAL_LIMIT,
        creation_weight: float = 1.0,
        ground: Sequence[str] = (),
    ) -> None:
        require(0 <= removal_limit <= 1, "removal_limit must be from 0 to 1.")
        require(0 <= creation_weight <= 1, "creation_weight must be from 0 to 1.")
        self.removal_limit, self.creation_weight = removal_limit, creation_weight
        self.classes = tuple(classes)
        chosen = in_order(default_events(classes) if events is None else events, contours=False)
        self.events = tuple(map(name_of, chosen))
        self.transitions = checked_odds(transitions, classes)
        settings: dict[str, Any] = {
            "removal_limit": removal_limit,
            "creation_weight": creation_weight,
        }
        settings |= {"ground": [ground] if isinstance(ground, str) else ground}
        setup = Setup(self.classes, self.events, settings, self.transitions, lambda: examples)
        for event in declared(chosen, contours=False):
            needs_tiles = event.donors or event.chooses_donors
            require(not needs_tiles, f"The event '{event.name}' needs tiles. Use synthesize().")
        self._events = build_events(chosen, setup, contours=False)

    def __call__(
        self, mask: Mask, generator: np.random.Generator, first: Mask | None = None
    ) -> Outcome:
        """Runs a random selection of the events, and the rest too if nothing has changed.

        In a series, `first` is the first date's mask, to whose borders edits keep.
        """
        mask = checked_mask(mask, self.classes)
        site = Site.at(self.classes, mask if first is None else first, mask)
        drawn = [one for one in self._events if one.share is None]
        then = [one for one in self._events if one.share and generator.random() < one.share]
        return take_step(site, drawn, then, generator)


def checked_odds(transitions: Any, classes: Sequence[str]) -> NDArray[np.float64]:
    odds = default_odds(classes) if transitions is None else np.array(transitions, float)
    require(
        odds.shape == (len(classes),) * 2 and bool(np.all(np.isfinite(odds) & (odds >= 0))),
        f"transitions must be {len(classes)} x {len(classes)} odds, none of them negative.",
    )
    return odds
