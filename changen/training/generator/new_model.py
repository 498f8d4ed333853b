"""The model that a training run starts from."""

import logging
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor
from torch.utils.data import Dataset, default_collate

from changen.common.class_names import family, is_graded
from changen.common.errors import require
from changen.common.settings import flag
from changen.common.tiles import BUILDING_CLASSES
from changen.events.roles import kind_of_change
from changen.generator.catalog import BY_SOURCE, find_model
from changen.generator.codecs.codec import Codec, load_autoencoder, to_pixels
from changen.generator.folder import load_model
from changen.generator.patch_autoencoder import PatchAutoencoder
from changen.generator.pipeline import ChangenPipeline
from changen.generator.rsdit import PRESETS, RSDiT, grown
from changen.generator.sampling.objectives import OBJECTIVES, objective_of
from changen.synthesis.recipes import PAPER, RECIPES
from changen.training.generator.holes import shaded_classes, store_looks
from changen.training.generator.settings import TrainSettings

log = logging.getLogger(__name__)

CODEC_FITTING_PIXELS, FITTED_CHANNELS = 256 * 128 * 128, 16
FLOW_NETWORK: dict[str, Any] = {"fills_holes": True, "detail_width": 40}
FLOW_SAMPLING = {"steps": 7, "margin": 2}
# Below 1, more steps fall at low noise. A network that does not fill holes paints guided ground
# too, and keeps or loses its detail there.
GUIDED_SHIFT = 0.4
CONDITION_SCALE = 2.0
RUIN = (0.0, 0.15, 0.35, 0.6)  # how far each grade starts from a building, toward the ground


def _fitted_crops(size: int) -> int:
    return min(256, max(8, CODEC_FITTING_PIXELS // size**2))


def fit_autoencoder(
    examples: Dataset[Any], size: int, channels: int, narrower: PatchAutoencoder | None = None
) -> PatchAutoencoder:
    images, _ = default_collate([examples[index] for index in range(_fitted_crops(size))])
    return PatchAutoencoder(channels).fit(to_pixels(images), narrower)


def _with_looks(
    model: ChangenPipeline, settings: TrainSettings, examples: Dataset[Any]
) -> ChangenPipeline:
    network = model.transformer
    if settings.reads_look or network.look_reader:
        require(network.fills_holes, "--reads-look goes with --fills-holes.")
        shaded = shaded_classes(model.classes, model.segmenter is not None)
        model = model.replace(transformer=grown(network, reads_look=True, shaded_classes=shaded))
        store_looks(model, examples, _fitted_crops(settings.size))
    return model


def new_model(
    settings: TrainSettings,
    examples: Dataset[Any],
    classes: Sequence[str],
    segmenter: dict[str, Any] | None,
) -> ChangenPipeline:
    torch.manual_seed(settings.seed)
    if settings.init:
        require(
            not find_model(settings.init).distillation,
            f"{settings.init} is a few-step model. Train its teacher, and distill that again.",
        )
        log.info("The network, codec and objective are those of %s.", settings.init)
        start = _adapted(load_model(settings.init), classes, segmenter)
        return _with_looks(_with_recipe(_grown(start, settings, examples)), settings, examples)
    if settings.codec.lower() == "fitted":
        channels = settings.latent_channels or FITTED_CHANNELS
        autoencoder = fit_autoencoder(examples, settings.size, channels)
    else:
        require(not settings.latent_channels, "--latent-channels goes with --codec fitted.")
        autoencoder = load_autoencoder(settings.codec)
    codec, objective = Codec(autoencoder), OBJECTIVES[settings.objective]()
    transformer = RSDiT(
        latent_channels=codec.channels,
        latent_stride=codec.stride,
        condition_channels=len(classes),
        learn_variance=objective.learns_variance,
        **PRESETS[settings.preset],
        **(FLOW_NETWORK if settings.objective == "flow" else {})
        | settings.model_dump(include=set(FLOW_NETWORK), exclude_none=True),
    )
    defaults: dict[str, Any] = dict(FLOW_SAMPLING) if settings.objective == "flow" else {}
    if settings.condition_dropout:
        defaults["condition_scale"] = CONDITION_SCALE
    scheduler = objective.scheduler
    if settings.objective == "flow" and not transformer.fills_holes:
        scheduler = scheduler.from_config(scheduler.config, shift=GUIDED_SHIFT)
    model = ChangenPipeline(
        transformer, autoencoder, scheduler, list(classes), segmenter, defaults=defaults
    )
    return _with_looks(_with_recipe(model), settings, examples)


def _with_recipe(model: ChangenPipeline) -> ChangenPipeline:
    """The paper's objective keeps the paper's recipe. Other models take that of their source."""
    dropped = {*PAPER, "fast"}  # no few-step network goes with the new weights
    own = {key: one for key, one in model.config["defaults"].items() if key not in dropped}
    if objective_of(model.scheduler).learns_variance:
        return model.replace(recipe="paper", defaults=own)
    suited = RECIPES[kind_of_change(() if model.segmenter else model.classes)]
    # A pipeline that is called by itself has no recipe, and needs a ratio.
    return model.replace(
        recipe=BY_SOURCE, defaults=own | {"guidance_ratio": suited["guidance_ratio"]}
    )


def _grown(
    start: ChangenPipeline, settings: TrainSettings, examples: Dataset[Any]
) -> ChangenPipeline:
    """With the parts that the settings ask for. Of those that it has, only looks can go."""
    config = start.transformer.config
    changes: dict[str, Any] = {}
    for name in ("latent_channels", "fills_holes", "detail_width"):
        if (wanted := getattr(settings, name)) not in (None, config[name]):
            require(
                wanted > config[name] and (name == "latent_channels" or not config[name]),
                f"{settings.init} has {flag(name)} {config[name]}, which cannot become {wanted}.",
            )
            changes[name] = wanted
    if settings.reads_look is False and config["reads_look"]:
        # It then paints as it has learned to for the crops that are told no look.
        changes |= {"reads_look": False, "shaded_classes": ()}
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
    """The same weights for other classes."""
    if start.classes != tuple(classes):
        config = start.transformer.config
        transformer = RSDiT.from_config({**config, "condition_channels": len(classes)})
        weights, key = start.transformer.state_dict(), "y_embedder.convs.0.weight"
        fresh = transformer.state_dict()[key]
        if start.config["condition_encoding"] == "one-hot":
            fresh = inherited_filters(fresh, classes, weights[key], start.classes)
        transformer.load_state_dict(weights | {key: fresh})
        start = start.replace(transformer=transformer, condition_encoding="one-hot")
    # A few-step version would go on painting as the weights did before.
    stale = {"fast_transformer": None, "fast_student": None, "codec_steps": None}
    return start.replace(classes=list(classes), segmenter=segmenter, training_steps=0, **stale)


def inherited_filters(
    fresh: Tensor, classes: Sequence[str], learned: Tensor, known: Sequence[str]
) -> Tensor:
    """Axis 1 is the class. A class keeps its filters, or starts as class 0 with `fresh` added.

    A background starts as the mean of the kinds of ground, where the model knows some.
    """
    filters, families = fresh.clone(), [family(name) for name in known]
    others = [at for at, name in enumerate(families) if name in ("land", "vegetation", "road")]
    ground = learned[:, others or [0]].mean(1)
    if is_graded(classes) and "building" in families:
        building = learned[:, families.index("building")]
        filters[:, 0] = ground
        for grade, share in enumerate(RUIN, 1):
            filters[:, grade] = building.lerp(ground, share)
        return filters
    for value, name in enumerate(classes):
        if name in known:
            filters[:, value] = learned[:, known.index(name)]
        elif others and name == BUILDING_CLASSES[0]:
            filters[:, value] = ground
        else:
            filters[:, value] += learned[:, 0]
    return filters
