"""Brings a manifest of any earlier release to the shape that this one writes."""

from typing import Any

from changen.common.settings import FIRST_BANDS

# What sets were made with before each of these settings existed.
BEFORE_THEY_EXISTED: dict[str, Any] = {
    "method": "diffusion",
    "tiles_per_scene": 1,
    "object_focus": 0.0,
    "zoom_out": 1.0,
}
BEFORE_THEY_EXISTED_FOR_MODELS: dict[str, Any] = {
    "fast": False,
    "guidance_spread": 0.0,
    "removal_limit": 0.6,
    "creation_weight": 1.0,
    "redevelopment": 0.0,
    "salience": 0.0,
    "shadow_reach": 0,
}
# Settings that came after recipes had names. Every set with events records them.
LATER: dict[str, Any] = {
    "ground": ["any"],
    "suited_donors": False,
    "suited_sites": False,
    "unchanged_share": 0.0,
    "changed_share": 0.2,
    "smallest_parcel": 24,
    "largest_parcel": 150,
    "donor_guidance": 1.0,
    "seam": 0,
}
FRAMING = ("object_focus", "zoom_out")
SAMPLING = ("steps", "guidance_ratio", "condition_scale", "margin")


def upgrade(manifest: dict[str, Any]) -> dict[str, Any]:
    manifest = manifest if "recipe" in manifest else _with_recipe(manifest)
    stored = manifest["settings"]
    return manifest | {"settings": LATER | stored} if "removal_limit" in stored else manifest


def _with_recipe(manifest: dict[str, Any]) -> dict[str, Any]:
    """A set goes on as it began: what was then a default becomes its recipe, which has no name."""
    stored, source = manifest["settings"], dict(manifest["source"])
    settings = dict(BEFORE_THEY_EXISTED)
    defaults: dict[str, Any] = {"object_focus": 1.0, "zoom_out": 2.5}  # those of the baselines
    if stored.get("method", "diffusion") == "diffusion":
        settings, defaults = settings | BEFORE_THEY_EXISTED_FOR_MODELS, {}
        if "method" not in stored:  # its model has had other defaults since
            defaults = {key: settings[key] for key in (*FRAMING, *BEFORE_THEY_EXISTED_FOR_MODELS)}
            defaults |= {key: stored[key] for key in SAMPLING if key in stored}
        if stored.get("fast"):  # what counts as fast may differ among releases
            defaults["steps"] = stored["steps"]
    if not source.pop("asks_for_bands", False) and source.get("kind") != "layouts":
        settings["bands"] = list(FIRST_BANDS)
    recipe = {"name": None, "defaults": defaults}
    return manifest | {"settings": settings | stored, "source": source, "recipe": recipe}
