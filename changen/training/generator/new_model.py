"""The model that a training run starts from."""

import logging
from collections.abc import Sequence
from typing import Any

import torch
from torch.utils.data import Dataset, default_collate

from changen.common.errors import require
from changen.common.settings import flag
from changen.generator.catalog import find_model
from changen.generator.codecs.codec import Codec, load_autoencoder, to_pixels
from changen.generator.codecs.patch_autoencoder import PatchAutoencoder
from changen.generator.folder import load_model
from changen.generator.network.growth import grown
from changen.generator.network.rsdit import PRESETS, RSDiT
from changen.generator.pipeline import ChangenPipeline
from changen.generator.sampling.objectives import OBJECTIVES
from changen.training.generator.settings import TrainSettings

log = logging.getLogger(__name__)

CODEC_FITTING_PIXELS = 256 * 128 * 128
FLOW_SAMPLING = {"steps": 10, "guidance_ratio": 0.8, "margin": 2}
CONDITION_SCALE = 2.0
SALIENCE = 4.0


def fit_autoencoder(
    examples: Dataset[Any], size: int, channels: int = 8, narrower: PatchAutoencoder | None = None
) -> PatchAutoencoder:
    count = min(256, max(8, CODEC_FITTING_PIXELS // size**2))
    images, _ = default_collate([examples[index] for index in range(count)])
    return PatchAutoencoder(channels).fit(to_pixels(images), narrower)


def new_model(
    settings: TrainSettings,
    examples: Dataset[Any],
    classes: Sequence[str],
    segmenter: dict[str, Any] | None,
) -> ChangenPipeline:
    torch.manual_seed(settings.seed)
    if settings.init:
        require(
            not find_model(settings.init).student,
            f"{settings.init} is a distilled student. Train its teacher, and distill that again.",
        )
        log.info("The network, codec and objective are those of %s.", settings.init)
        return _grown(_adapted(load_model(settings.init), classes, segmenter), settings, examples)
    if settings.codec.lower() == "fitted":
        autoencoder = fit_autoencoder(examples, settings.size, settings.latent_channels or 8)
    else:
        require(not settings.latent_channels, "--latent-channels goes with --codec fitted.")
        autoencoder = load_autoencoder(settings.codec)
    codec, objective = Codec(autoencoder), OBJECTIVES[settings.objective]()
    transformer = RSDiT(
        latent_channels=codec.channels,
        latent_stride=codec.stride,
        condition_channels=len(classes),
        learn_variance=objective.learns_variance,
        fills_holes=bool(settings.fills_holes),
        detail_width=settings.detail_width or 0,
        **PRESETS[settings.preset],
    )
    defaults: dict[str, Any] = dict(FLOW_SAMPLING) if settings.objective == "flow" else {}
    if settings.condition_dropout:
        defaults["condition_scale"] = CONDITION_SCALE
    if segmenter and segmenter["name"] != "regions":
        defaults["salience"] = SALIENCE
    return ChangenPipeline(
        transformer, autoencoder, objective.scheduler, list(classes), segmenter, defaults=defaults
    )


def _grown(
    start: ChangenPipeline, settings: TrainSettings, examples: Dataset[Any]
) -> ChangenPipeline:
    """With the parts that the settings ask for, and that it lacks."""
    config, changes = start.transformer.config, {}
    for name in ("latent_channels", "fills_holes", "detail_width"):
        if (wanted := getattr(settings, name)) not in (None, config[name]):
            require(
                wanted > config[name] and (name == "latent_channels" or not config[name]),
                f"{settings.init} has {flag(name)} {config[name]}, which cannot become {wanted}.",
            )
            changes[name] = wanted
    if channels := changes.get("latent_channels"):
        require(
            isinstance(start.vae, PatchAutoencoder)
            and not (config["learn_variance"] or config["fills_holes"] or config["detail_width"]),
            f"The codec of {settings.init} cannot gain channels. That takes a fitted codec, the "
            "flow objective, and a network without --fills-holes or --detail-width.",
        )
        start = start.replace(vae=fit_autoencoder(examples, settings.size, channels, start.vae))
    return start.replace(transformer=grown(start.transformer, **changes)) if changes else start


def _adapted(
    start: ChangenPipeline, classes: Sequence[str], segmenter: dict[str, Any] | None
) -> ChangenPipeline:
    """The same weights for other classes. A class keeps its filters, or starts as class 0."""
    if start.classes != tuple(classes):
        config = start.transformer.config
        transformer = RSDiT.from_config({**config, "condition_channels": len(classes)})
        weights, key = start.transformer.state_dict(), "y_embedder.convs.0.weight"
        fresh = transformer.state_dict()[key]
        if start.config["condition_encoding"] == "one-hot":
            for value, name in enumerate(classes):
                if name in start.classes:
                    fresh[:, value] = weights[key][:, start.classes.index(name)]
                else:
                    fresh[:, value] += weights[key][:, 0]
        transformer.load_state_dict(weights | {key: fresh})
        start = start.replace(transformer=transformer, condition_encoding="one-hot")
    return start.replace(classes=list(classes), segmenter=segmenter, training_steps=0)
