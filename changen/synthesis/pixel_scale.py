"""How a run resizes its source, and whether the model knows pixels of the size that results."""

import logging

from changen.common.errors import require
from changen.generator.catalog import ModelEntry
from changen.imagery.pixel_sizes import Metres, source_range
from changen.imagery.source import Source
from changen.synthesis.settings import SynthSettings

log = logging.getLogger(__name__)

# Ratios between pixel sizes. At the first, a house that the model knows is down to four pixels.
TOO_COARSE, UNFAMILIAR = 4, 2


def check_scale(
    settings: SynthSettings,
    source: Source,
    zoom_out: float,
    model: ModelEntry | None,
    is_chosen: bool,
) -> None:
    """A model that the user has chosen, or that the set was begun with, is never refused."""
    stored = source_range(source)
    read = stored and (stored[0] / settings.rescale, stored[1] / settings.rescale)
    if settings.gsd:
        read = settings.gsd, settings.gsd
    _tell_resizing(settings, zoom_out, read)
    if not (read and model and (learned := model.pixel_sizes)):
        return
    coarsest = max(*read, *stored or ())  # enlarging adds no detail
    knows = f"the model '{model.name}' has learned {_span(learned)} m"
    if coarsest > UNFAMILIAR * learned[1]:
        misfit = f"{source.root} gives pixels of up to {coarsest:.3g} m, and {knows}"
        require(
            is_chosen or coarsest <= TOO_COARSE * learned[1],
            f"{misfit}. It would paint objects of the wrong size. Use --method inpaint, which "
            "needs no model, or train one on such imagery with 'changen train'. To use this one "
            f"all the same, add --model {model.name}.",
        )
        log.warning("%s, so what it paints may be too large for the scene.", misfit)
    elif read[0] * UNFAMILIAR < learned[0]:
        log.warning(
            "%s gives pixels of %s m, and %s. --gsd %.3g resizes them to suit it.",
            *(source.root, _span(read), knows, learned[0]),
        )


def _tell_resizing(settings: SynthSettings, zoom_out: float, read: Metres | None) -> None:
    steps = []
    if settings.gsd:
        steps.append(f"images are resized to {settings.gsd:g} m a pixel (--gsd)")
    elif settings.rescale != 1:
        steps.append(f"images are resized by {settings.rescale:g} (--rescale)")
    if zoom_out > 1:
        steps.append(f"each tile is shrunk by 1 to {zoom_out:g} times (--zoom-out 1 stops that)")
    covers = f" A sample's pixel covers {_span((read[0], read[1] * zoom_out))} m." if read else ""
    if steps:
        log.info("%s.%s", ", and then ".join(steps).capitalize(), covers)


def _span(sizes: Metres) -> str:
    return " to ".join(dict.fromkeys(f"{size:.3g}" for size in sizes))
