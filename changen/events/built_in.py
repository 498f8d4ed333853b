"""The events that changen has, the checks of a user's own, and a run's choice among them."""

import re
from collections.abc import Collection, Sequence
from typing import Any

from changen.common.class_names import is_graded
from changen.common.errors import require, require_choice
from changen.events.event import Event, Setup
from changen.events.kinds.attributes import Damage, Edit
from changen.events.kinds.creation import Create
from changen.events.kinds.estate import Estate
from changen.events.kinds.parcels import Parcel, UnlabelledParcel
from changen.events.kinds.redevelopment import Redevelop
from changen.events.kinds.removal import EraseContours, Remove
from changen.events.roles import is_land_cover

# Seeded sets depend on this order, so a new event goes last.
BUILT_IN: tuple[Any, ...] = (
    Create,
    Remove,
    Edit,
    EraseContours,
    Redevelop,
    Parcel,
    UnlabelledParcel,
    Damage,
    Estate,
)
# These are switched on by the setting of their name, which gives their share, and not by name.
BY_SHARE: dict[str, type[Event]] = {kind.name: kind for kind in (Redevelop, Estate)}

Chosen = Sequence[str | Event]
# Of a sample's JSON.
TAKEN_KEYS = {"index", "source", "scenes", "window", "conversion", "changed_share"}
TAKEN_KEYS |= {"days", "revisit", "real_date", "transitions", "crs", "transform"}


def default_events(classes: Sequence[str], contours: bool = False) -> tuple[str, ...]:
    """The paper's."""
    if contours:
        return ("remove",)
    return ("edit",) if is_land_cover(classes) or is_graded(classes) else ("create", "remove")


def in_order(chosen: Chosen, contours: bool) -> tuple[str | Event, ...]:
    """Checks the choice. Built-in events come first, in one order however they were listed."""
    known = [name for name in _kinds(contours) if name not in BY_SHARE]
    require(len(chosen) > 0, f"No event is chosen. Choose from: {', '.join(known)}.")
    own = [one for one in chosen if not isinstance(one, str)]
    require_well_formed(own, {kind.name for kind in BUILT_IN}, contours)
    for name in (one for one in chosen if isinstance(one, str)):
        require(
            name in known or name not in _kinds(not contours) or name in BY_SHARE,
            f"The event '{name}' needs class masks, and a contour map has no classes to edit "
            f"and no free ground to build on. Without labels, choose from: {', '.join(known)}.",
        )
        require_choice("event", name, known)
    return (*(name for name in known if name in chosen), *own)


def name_of(event: str | Event) -> str:
    return event if isinstance(event, str) else event.name


def declared(chosen: Chosen, contours: bool) -> list[Event | type[Event]]:
    """Each event, or its class, which tells what it needs before it is built."""
    return [_kinds(contours)[one] if isinstance(one, str) else one for one in chosen]


def build_events(chosen: Chosen, setup: Setup, contours: bool) -> list[Event]:
    """`chosen` is from `in_order`."""
    kinds, shared = _kinds(contours), [name for name in BY_SHARE if setup.settings.get(name)]
    return [kinds[one](setup) if isinstance(one, str) else one for one in (*chosen, *shared)]


def _kinds(contours: bool) -> dict[str, Any]:
    return {kind.name: kind for kind in BUILT_IN if kind.on_contours == contours}


def require_well_formed(events: Sequence[Any], built_in: Collection[str], contours: bool) -> None:
    taken = set(built_in)
    for event in events:
        require(
            isinstance(event, Event),
            f"{event!r} is neither the name of an event nor an instance of changen.Event.",
        )
        kind, name = type(event).__name__, getattr(event, "name", None)
        require(
            isinstance(name, str) and bool(re.fullmatch(r"[a-z][a-z0-9_-]*", name)),
            f"The event {kind} needs a name of small letters and digits, such as name = 'flood'.",
        )
        require(name not in taken, f"Two events are named '{name}'. Rename {kind}.")
        taken.add(event.name)
        require(
            (event.counter or name) not in TAKEN_KEYS,
            f"A sample's JSON has '{event.counter or name}' already. Give {kind} another counter.",
        )
        require(
            0 <= event.weight <= 1 and 0 <= (event.share or 0) <= 1,
            f"The weight and the share of the event '{name}' must be from 0 to 1.",
        )
        wants, has = (("class masks", "contours")[one] for one in (event.on_contours, contours))
        require(wants == has, f"The event '{name}' works on {wants}, and the source has {has}.")
