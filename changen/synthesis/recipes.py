"""Named recipes: settings of `synth` that were tuned together for one kind of change."""

from typing import Any

from changen.shards.upgrade import SWITCHED_OFF

# Without `events`, a run has the paper's for the source's classes.
PAPER: dict[str, Any] = {"events": None, "guidance_ratio": 0.5} | SWITCHED_OFF
OBJECTS = PAPER | {
    "guidance_ratio": 1.0,
    "object_focus": 1.0,
    "removal_limit": 1.0,
    "creation_weight": 0.3,
    "redevelopment": 0.6,
    "shadow_reach": 12,
    "suited_donors": True,
}
PARCELS = PAPER | {"events": ("parcel",), "guidance_ratio": 1.0, "suited_donors": True}
RECIPES: dict[str, dict[str, Any]] = {
    "buildings": OBJECTS | {"zoom_out": 2.5, "ground": ("dry",), "suited_sites": True},
    "objects": OBJECTS,
    "land-cover": PARCELS | {"zoom_out": 4.0, "ground": ("dry",)},
    "any-change": PARCELS | {"salience": 4.0},
    "damage": PAPER | {"events": ("damage",), "guidance_ratio": 1.0, "object_focus": 1.0},
    "paper": PAPER,
}
