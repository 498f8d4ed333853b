"""Loads a model's parts, and names what is damaged."""

import re
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import diffusers
import torch
from diffusers.utils import logging as diffusers_logging
from safetensors import SafetensorError, safe_open

from changen.common.errors import ChangenError, first_line, require
from changen.common.processes.threads import BUILDING
from changen.generator.catalog import ModelEntry
from changen.generator.codecs.codec import autoencoder_class
from changen.generator.painting import Painting, require_readable
from changen.generator.rsdit import RSDiT

# Saving memory would put other threads' layers on the meta device meanwhile, and Windows cannot
# replace a file that is mapped, as training does with its model's.
LOADING: dict[str, Any] = {
    "dtype": torch.float32,
    "low_cpu_mem_usage": False,
    "disable_mmap": True,
    "use_safetensors": True,
}
DAMAGE = (
    OSError,
    ValueError,
    RuntimeError,
    TypeError,
    LookupError,
    AttributeError,
    SafetensorError,
)
RENAMED_BY_DIFFUSERS = re.compile(r"attentions\.\d+\.to_")  # in older VAEs' files


class BareModel(Painting):
    """Only the network that paints, which is the few-step one if `entry` is `for_fast`.

    It is no diffusers pipeline, as importing that class takes a fifth of a short run.
    """

    def __init__(self, entry: ModelEntry) -> None:
        self.config = index = entry.index
        is_few = entry.distillation and index["fast_student"]

        def part(name: str, kind: Any) -> Any:
            module = kind.from_pretrained(entry.folder / name, **LOADING)
            require_all_tensors(module, entry.folder / name)
            return module

        with loading(entry):
            require_readable(index.get("format_version", 1), index["condition_encoding"])
            self.transformer = part("fast_transformer" if is_few else "transformer", RSDiT)
            self.vae = part("vae", autoencoder_class(index["vae"][1]))
            cheap = index.get("fast_vae", [None, None])[1]
            self.fast_vae = cheap and part("fast_vae", autoencoder_class(cheap))
            scheduler = getattr(diffusers, index["scheduler"][1])
            self.scheduler = scheduler.from_pretrained(entry.folder / "scheduler")


@contextmanager
def loading(entry: ModelEntry) -> Iterator[None]:
    try:
        with BUILDING, quietly():
            yield
    except ChangenError as error:
        raise ChangenError(f"{entry.name}: {error}") from error
    except DAMAGE as error:
        cause = first_line(error)
        raise ChangenError(f"The model {entry.name} is damaged or incomplete: {cause}") from error


def require_all_tensors(module: Any, folder: Path) -> None:
    """diffusers leaves what a file lacks as it found it in memory."""
    if not isinstance(module, torch.nn.Module):
        return
    stored, needed = set(), module.state_dict().keys()
    for path in folder.glob("*.safetensors"):
        with safe_open(path, "pt") as file:
            stored.update(file.keys())
    lacking = sorted(needed - stored)
    if len(stored) >= len(needed):
        lacking = [name for name in lacking if not RENAMED_BY_DIFFUSERS.search(name)]
    require(
        not lacking,
        f"its {folder.name} is damaged: it lacks {', '.join(lacking[:3])}. Restore it from a copy.",
    )


@contextmanager
def quietly() -> Iterator[None]:
    """diffusers would draw a bar for three small files, and log errors that it then raises."""
    bars, level = diffusers_logging.is_progress_bar_enabled(), diffusers_logging.get_verbosity()
    diffusers_logging.disable_progress_bar()
    diffusers_logging.set_verbosity(diffusers_logging.CRITICAL)
    try:
        yield
    finally:
        diffusers_logging.set_verbosity(level)
        if bars:
            diffusers_logging.enable_progress_bar()
