"""A checkpoint of the paper's authors as a changen model."""

from collections.abc import Sequence
from pathlib import Path

from torch import Tensor

from changen.common.errors import ChangenError, require
from changen.common.files.weights import read_state_dict
from changen.generator.codecs.codec import Codec, load_autoencoder
from changen.generator.pipeline import ChangenPipeline
from changen.generator.rsdit import PRESETS, RSDiT
from changen.generator.sampling.objectives import NoisePrediction
from changen.imagery.labels.legend import BUILDINGS, OPENEARTHMAP

# The released models are of xView2 and OpenEarthMap.
CLASSES_BY_CHANNELS = {1: BUILDINGS.names, 2: BUILDINGS.names, 9: OPENEARTHMAP.names}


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
