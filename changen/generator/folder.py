"""Saves and loads model folders, which have diffusers' layout, and converts the authors' files."""

import re
import tempfile
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import torch
from diffusers.utils import logging as diffusers_logging
from safetensors import SafetensorError, safe_open
from torch import Tensor

from changen.common.errors import ChangenError, first_line, require
from changen.common.files.storage import PARTIAL_SUFFIX, flush_to_disk, library_writing
from changen.common.files.weights import read_state_dict
from changen.common.model_card import write_model_card
from changen.common.processes.threads import BUILDING
from changen.generator.catalog import ALL_PARTS, INDEX_NAME, ModelEntry, find_model
from changen.generator.codecs.codec import Codec, load_autoencoder
from changen.generator.pipeline import ChangenPipeline
from changen.generator.rsdit import PRESETS, RSDiT
from changen.generator.sampling.objectives import NoisePrediction
from changen.imagery.labels.legend import BUILDINGS, OPENEARTHMAP

CARD = """\
# A change generator

Given an overhead image, its mask and a changed mask, this diffusion transformer (RS-DiT) paints the
later date. changen makes labelled change-detection pairs with it, by the method of Changen2. The
changes that it shows did not happen.

## Use

MODEL is this folder, or its id on the hub.

```sh
changen synth --model MODEL --source my-tiles --n 1k --out pairs
```

```python
import changen

later = changen.load_model("MODEL")(image, mask, next_mask).images[0]
```
"""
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
# The released models are of xView2 and OpenEarthMap.
CLASSES_BY_CHANNELS = {1: BUILDINGS.names, 2: BUILDINGS.names, 9: OPENEARTHMAP.names}


def _write_card(pipeline: ChangenPipeline, folder: Path) -> None:
    facts = {
        "classes": pipeline.classes,
        "segmenter": (pipeline.segmenter or {}).get("name"),
        "parameters": sum(one.numel() for one in pipeline.transformer.parameters()),
        "codec": type(pipeline.vae).__name__,
        "sampling": pipeline.defaults,
        "training_steps": pipeline.config["training_steps"],
    }
    write_model_card(folder, "image-to-image", CARD, facts)


def load_model(name: str | Path = "buildings") -> ChangenPipeline:
    """A bundled model by name, a model folder, or a hub id; in float32, on the CPU."""
    return _loaded(find_model(name))


def load_for_painting(entry: ModelEntry) -> ChangenPipeline:
    """With only the network that paints, which is the few-step one if `entry` is `for_fast`."""
    is_few = bool(entry.distillation and entry.index["fast_student"])
    pipeline = _loaded(entry, "fast_transformer" if is_few else "transformer")
    return pipeline.replace(
        **{key: entry.index[key] for key in ("student", "defaults")}, fast_student=None
    )


def _loaded(entry: ModelEntry, only_network: str | None = None) -> ChangenPipeline:
    # Saving memory would put other threads' layers on the meta device meanwhile.
    options: dict[str, Any] = {"dtype": torch.float32, "low_cpu_mem_usage": False}
    folders = {part: entry.folder / part for part in ALL_PARTS}
    try:
        with BUILDING, quietly():
            if only_network:
                folders["transformer"] = entry.folder / only_network
                network = RSDiT.from_pretrained(
                    folders["transformer"], use_safetensors=True, disable_mmap=True, **options
                )
                options |= {"transformer": network, "fast_transformer": None}
            pipeline = ChangenPipeline.from_pretrained(str(entry.folder), **options)
        _require_all_tensors(pipeline, folders)
    except ChangenError as error:
        raise ChangenError(f"{entry.name}: {error}") from error
    except DAMAGE as error:
        cause = first_line(error)
        raise ChangenError(f"The model {entry.name} is damaged or incomplete: {cause}") from error
    return pipeline


def save_model(pipeline: ChangenPipeline, folder: Path) -> None:
    """Each file is replaced in one step and the index last, so the folder always loads."""
    folder.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory(PARTIAL_SUFFIX, ".model", folder) as staging:
        _forget_origins(pipeline)
        with library_writing(folder):
            pipeline.save_pretrained(staging)
            files = [path for path in Path(staging).rglob("*") if path.is_file()]
            for path in files:
                flush_to_disk(path)
        for path in sorted(files, key=lambda path: path.name == INDEX_NAME):
            final = folder / path.relative_to(staging)
            final.parent.mkdir(exist_ok=True)
            # safetensors makes its files private, which would lock out the rest of a team.
            path.chmod(Path(staging, INDEX_NAME).stat().st_mode)
            path.replace(final)
    _write_card(pipeline, folder)


def _require_all_tensors(pipeline: ChangenPipeline, folders: dict[str, Path]) -> None:
    """diffusers leaves what a file lacks as it found it in memory."""
    for part, module in pipeline.components.items():
        if not isinstance(module, torch.nn.Module):
            continue
        stored, needed = set(), module.state_dict().keys()
        for path in folders[part].glob("*.safetensors"):
            with safe_open(path, "pt") as file:
                stored.update(file.keys())
        lacking = sorted(needed - stored)
        if len(stored) >= len(needed):
            lacking = [name for name in lacking if not RENAMED_BY_DIFFUSERS.search(name)]
        require(
            not lacking,
            f"its {part} is damaged: it lacks {', '.join(lacking[:3])}. Restore it from a copy.",
        )


def _forget_origins(pipeline: ChangenPipeline) -> None:
    """diffusers notes the path that each part came from, which a shared model should not tell."""
    networks = pipeline.transformer, pipeline.fast_transformer
    for part in (pipeline, *networks, pipeline.vae, pipeline.fast_vae):
        if part is not None:
            part.register_to_config(_name_or_path="")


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


def convert_checkpoint(
    checkpoint: Path, codec: str, classes: Sequence[str] = (), heads: int | None = None
) -> ChangenPipeline:
    """Sizes are read from the weights. One condition channel holds ids; more are one-hot."""
    network = _network(read_state_dict(checkpoint), checkpoint, heads)
    channels = network.config["condition_channels"]
    names = classes or CLASSES_BY_CHANNELS.get(channels, ())
    require(
        channels in (1, len(names)),
        f"{checkpoint} has {channels} classes. Name them in order with --classes.",
    )
    autoencoder = load_autoencoder(codec)
    latent = Codec(autoencoder)
    needed = network.config["latent_channels"], network.config["latent_stride"]
    require(
        (latent.channels, latent.stride) == needed,
        f"{checkpoint} needs a codec of {needed[0]} channels and stride {needed[1]}, but "
        f"'{codec}' has {latent.channels} and {latent.stride}.",
    )
    encoding = "ids" if channels == 1 else "one-hot"
    return ChangenPipeline(
        network, autoencoder, NoisePrediction().scheduler, list(names), condition_encoding=encoding
    )


def _network(weights: dict[str, Tensor], checkpoint: Path, heads: int | None) -> RSDiT:
    try:
        width, latent_channels, patch, _ = weights["x_embedder.proj.weight"].shape
        heads = heads or {sizes["width"]: sizes["heads"] for sizes in PRESETS.values()}.get(width)
        require(
            heads is not None and width % heads == 0,
            f"{checkpoint} has width {width}, which is no preset's. Give --heads, a divisor of it.",
        )
        network = RSDiT(
            latent_channels=latent_channels,
            condition_channels=weights["y_embedder.convs.0.weight"].shape[1],
            depth=sum(name.endswith("attn.qkv.weight") for name in weights),
            width=width,
            heads=heads,
            patch=patch,
            learn_variance=len(weights["final_layer.linear.bias"]) > latent_channels * patch**2,
        )
        network.load_state_dict(weights)
    except KeyError as error:
        raise ChangenError(
            f"{checkpoint} is not an RS-DiT checkpoint: it lacks {error}."
        ) from error
    except RuntimeError as error:
        detail = " ".join(str(error).split())[:300]
        raise ChangenError(f"{checkpoint} is not an RS-DiT checkpoint: {detail}") from error
    return network
