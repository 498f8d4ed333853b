"""Named recipes: settings of `synth` that were tuned together for one kind of change."""

from typing import Any

# It is also what a set or a model has for a setting that came after it. So it never changes, and a
# new setting has here the value that switches it off.
PAPER: dict[str, Any] = {
    "events": None,  # the paper's for the source's classes
    "guidance_ratio": 0.5,
    "guidance_spread": 0.0,
    "object_focus": 0.0,
    "zoom_out": 1.0,
    "removal_limit": 0.6,
    "creation_weight": 1.0,
    "redevelopment": 0.0,
    "salience": 0.0,
    "shadow_reach": 0,
    "ground": ("any",),
    "suited_donors": False,
    "suited_sites": False,
    "unchanged_share": 0.0,
    # These have no effect without the event `parcel`.
    "changed_share": 0.2,
    "smallest_parcel": 24,
    "largest_parcel": 150,
    "donor_guidance": 1.0,
    "seam": 0,
}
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
