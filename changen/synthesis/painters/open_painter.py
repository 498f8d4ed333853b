"""The painter of each method."""

from pkgutil import resolve_name

from changen.synthesis.painters.painter import Painter
from changen.synthesis.plan import Plan

# By name, so that a run imports only the libraries of its own.
PAINTERS = {
    "diffusion": "changen.synthesis.painters.diffusion:DiffusionPainter",
    "inpaint": "changen.synthesis.painters.inpainting:InpaintingPainter",
}


def open_painter(plan: Plan) -> Painter:
    return resolve_name(PAINTERS[plan.settings.method])(plan)
