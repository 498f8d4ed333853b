"""Brings a manifest of any earlier release to the shape that this one writes."""

from typing import Any

from changen.common.settings import FIRST_BANDS

# Each setting that recipes decide, with the value that switches it off. That is what a set had
# before the setting existed, and where every recipe starts. So add to it, and change nothing.
SWITCHED_OFF: dict[str, Any] = {
    "guidance_spread": 0.0,
    "object_focus": 0.0,
    "zoom_out": 1.0,
    "removal_limit": 0.6,
    "creation_weight": 1.0,
    "redevelopment": 0.0,
    "salience": 0.0,
    "shadow_reach": 0,
    "ground": ["any"],
    "suited_donors": False,
    "suited_sites": False,
    "unchanged_share": 0.0,
    "revisits": False,
    "another_day": 0.0,
    "either_date": False,
    "repainting": 0.0,
    "doubt_labels": False,
    "estates": 0.0,
    "donor_noise": 0.0,
    "mix": None,
    # These have no effect without the event `parcel`.
    "changed_share": 0.2,
    "smallest_parcel": 24,
    "largest_parcel": 150,
    "donor_guidance": 1.0,
}
BEFORE_THEY_EXISTED = SWITCHED_OFF | {"method": "diffusion", "tiles_per_scene": 1, "fast": False}


def upgrade(manifest: dict[str, Any]) -> dict[str, Any]:
    settings = BEFORE_THEY_EXISTED | manifest["settings"]
    if "recipe" in manifest:
        return manifest | {"settings": settings}
    source = dict(manifest["source"])
    if not source.pop("asks_for_bands", False) and source.get("kind") != "layouts":
        settings = {"bands": list(FIRST_BANDS)} | settings
    recipe: dict[str, Any] = {"name": None, "defaults": {}}
    return manifest | {"settings": settings, "source": source, "recipe": recipe}
