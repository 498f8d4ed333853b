"""Fills in the settings of `synth` whose defaults follow the model."""

from typing import Any

from changen.generator.catalog import PAPER_SAMPLING, ModelEntry, fast_steps, require_as_distilled
from changen.synthesis.settings import SynthSettings

FOLLOWING = {name: one for name, one in SynthSettings.declarations().items() if one.follows_model}
# What stands in where a model names no default, and in sets that were begun before the setting.
FALLBACKS = {name: one.unstated for name, one in FOLLOWING.items() if one.unstated is not None}
# Baselines start from the same tiles as the bundled buildings model, so that they compare fairly.
BASELINE_DEFAULTS: dict[str, Any] = {"object_focus": 1.0, "zoom_out": 2.5}


def settle_defaults(
    settings: SynthSettings, model: ModelEntry | None, stored: dict[str, Any], redevelops: bool
) -> dict[str, Any]:
    """`stored` holds the settings of the set that is being resumed, if there is one.

    `redevelops` tells whether the source and the number of dates allow redevelopment.
    """
    defaults = FALLBACKS | model.defaults if model else BASELINE_DEFAULTS
    if settings.guidance_ratio is not None and model:
        defaults = defaults | {"guidance_spread": 0.0}  # a ratio given alone is meant exactly
    if model and (settings.guidance_ratio is not None or not redevelops):
        defaults = defaults | {"redevelopment": 0.0}
    if settings.rescale != 1 or settings.gsd:
        defaults = defaults | {"zoom_out": 1.0}  # so is a scale
    if model and stored and "method" not in stored:
        # It was begun before these defaults changed, and is resumed as it was begun.
        defaults = defaults | FALLBACKS | {name: stored[name] for name in PAPER_SAMPLING}
    if settings.fast and model and not model.student:
        # What counts as fast may differ among releases, and a set keeps its own.
        steps = stored["steps"] if stored.get("fast") else fast_steps(defaults["steps"])
        defaults = defaults | {"steps": steps}
    given = {name: getattr(settings, name, None) for name in PAPER_SAMPLING | FOLLOWING}
    settled = {
        name: defaults[name] if value is None else value
        for name, value in given.items()
        if name in defaults
    }
    if model and model.student:
        require_as_distilled(model.defaults, settled)
    return settled
