"""Saves and loads model folders, which have diffusers' layout, and converts the authors' files."""

import tempfile
from collections.abc import Sequence
from pathlib import Path

from torch import Tensor

from changen.common.errors import ChangenError, require
from changen.common.files.storage import PARTIAL_SUFFIX, flush_to_disk, library_writing
from changen.common.files.weights import read_state_dict
from changen.common.model_card import write_model_card
from changen.generator.catalog import INDEX_NAME, find_model
from changen.generator.codecs.codec import Codec, load_autoencoder
from changen.generator.loading import LOADING, loading, require_all_tensors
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
    entry = find_model(name)
    with loading(entry):
        pipeline = ChangenPipeline.from_pretrained(str(entry.folder), **LOADING)
        for part, module in pipeline.components.items():
            require_all_tensors(module, entry.folder / part)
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


def _forget_origins(pipeline: ChangenPipeline) -> None:
    """diffusers notes the path that each part came from, which a shared model should not tell."""
    networks = pipeline.transformer, pipeline.fast_transformer
    for part in (pipeline, *networks, pipeline.vae, pipeline.fast_vae):
        if part is not None:
            part.register_to_config(_name_or_path="")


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
