"""Named recipes: settings of `synth` that were tuned together for one kind of change."""

from typing import Any

from changen.shards.upgrade import SWITCHED_OFF

# Without `events`, a run has the paper's for the source's classes.
PAPER: dict[str, Any] = {"events": None, "guidance_ratio": 0.5} | SWITCHED_OFF
DAYS = PAPER | {"another_day": 1.0, "revisits": True}
OBJECTS = DAYS | {
    "revisits": False,  # a detector of buildings would miss the ships or cars that have moved
    "either_date": True,
    "repainting": 0.5,
    "guidance_ratio": 1.0,
    "object_focus": 1.0,
    "removal_limit": 1.0,
    "creation_weight": 0.3,
    "redevelopment": 0.6,
    "shadow_reach": 12,
    "suited_donors": True,
}
PARCELS = DAYS | {
    "events": ("parcel",),
    "guidance_ratio": 1.0,
    "suited_donors": True,
    "zoom_out": 4.0,
    "donor_noise": 0.4,
    "repainting": 0.5,
    "unchanged_share": 0.3,
    "changed_share": None,  # parcels are few, and sized in metres
    "smallest_parcel": None,
    "largest_parcel": None,
}
BUILDINGS: dict[str, Any] = {
    "zoom_out": 2.5,
    "ground": ("dry",),
    "suited_sites": True,
    "revisits": True,
    "doubt_labels": True,
    "estates": 0.5,
    "object_focus": 0.6,  # estates need room
    "unchanged_share": 0.15,
}
RECIPES: dict[str, dict[str, Any]] = {
    "buildings": OBJECTS | BUILDINGS,
    "objects": OBJECTS,
    "land-cover": PARCELS | {"ground": ("dry",)},
    "any-change": PARCELS | {"salience": 4.0, "either_date": True},
    "damage": PAPER | {"events": ("damage",), "guidance_ratio": 1.0, "object_focus": 1.0},
    "paper": PAPER,
}
