"""The settings of `synth` whose defaults follow the model."""

from typing import Any

from changen.generator.catalog import ModelEntry, fast_steps
from changen.shards.manifest import MANIFEST_NAME, UNSTATED_SETTINGS, read_manifest
from changen.synthesis.settings import SynthSettings

FIRST_TUNED = ("steps", "guidance_ratio", "condition_scale", "margin")
TUNED = (
    *FIRST_TUNED,
    "fast",
    "guidance_spread",
    "object_focus",
    "zoom_out",
    "removal_limit",
    "creation_weight",
)
# Baselines start from the same tiles as the bundled buildings model, so that they compare fairly.
BASELINE_DEFAULTS: dict[str, Any] = {"object_focus": 1.0, "zoom_out": 2.5}


def choose_tuning(settings: SynthSettings, model: ModelEntry | None) -> dict[str, Any]:
    defaults = UNSTATED_SETTINGS | model.defaults if model else BASELINE_DEFAULTS
    if settings.guidance_ratio is not None and model:
        defaults = defaults | {"guidance_spread": 0.0}  # a ratio given alone is meant exactly
    if settings.rescale != 1:
        defaults = defaults | {"zoom_out": 1.0}  # so is a scale
    stored = {}
    if model and (settings.out / MANIFEST_NAME).is_file():
        stored = read_manifest(settings.out)["settings"]
        if "method" not in stored:  # begun before these defaults changed, and resumed as begun
            defaults = defaults | UNSTATED_SETTINGS | {name: stored[name] for name in FIRST_TUNED}
    if settings.fast and model:
        # What counts as fast may differ among releases, and a set keeps its own.
        steps = stored["steps"] if stored.get("fast") else fast_steps(defaults["steps"])
        defaults = defaults | {"steps": steps}
    given = {name: getattr(settings, name, None) for name in TUNED if name in defaults}
    return {name: defaults[name] if value is None else value for name, value in given.items()}
