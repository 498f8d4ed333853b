"""The events that changen has, and a run's choice among them and the user's own."""

from collections.abc import Sequence
from typing import Any

from changen.common.class_names import is_graded
from changen.common.errors import require, require_choice
from changen.events.attributes import Edit
from changen.events.contours import EraseContours
from changen.events.creation import Create
from changen.events.damage import Damage
from changen.events.estate import Estate
from changen.events.event import Event, Setup
from changen.events.own_events import require_well_formed
from changen.events.parcels import Parcel
from changen.events.redevelopment import Redevelop
from changen.events.removal import Remove
from changen.events.roles import is_land_cover
from changen.events.unlabelled_parcels import UnlabelledParcel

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
