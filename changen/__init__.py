"""Labelled change-detection data from single-date overhead images.

The public API is the command line and `__all__`. Names load on first use, so that
`changen --help` does not wait for PyTorch.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from changen.errors import ChangenError
    from changen.events.simulator import EventSimulator
    from changen.generator.folder import load_model
    from changen.generator.pipeline import ChangenPipeline
    from changen.generator.rsdit import RSDiT
    from changen.shards.loader import ChangeSample, load_shards

__version__ = "0.1.0"
__all__ = [
    "ChangeSample",
    "ChangenError",
    "ChangenPipeline",
    "EventSimulator",
    "RSDiT",
    "load_model",
    "load_shards",
]

_HOMES = {
    "ChangenError": "errors",
    "ChangenPipeline": "generator.pipeline",
    "EventSimulator": "events.simulator",
    "RSDiT": "generator.rsdit",
    "load_model": "generator.folder",
    "load_shards": "shards.loader",
    "ChangeSample": "shards.loader",
}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'changen' has no attribute '{name}'")
    return getattr(import_module(f"changen.{_HOMES[name]}"), name)
