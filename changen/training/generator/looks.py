"""What a network that reads looks is told of each crop, and the looks that it keeps."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor
from torch.utils.data import Dataset, default_collate

from changen.common.class_names import family
from changen.common.damage import is_graded
from changen.common.tiles import BUILDING_CLASSES
from changen.generator.codecs.codec import FrozenCodec, to_pixels
from changen.generator.network.look import Look, LookReader
from changen.generator.pipeline import ChangenPipeline

UNTOLD_SHARE = 0.1  # so that the network still works when it is called without a look
OWN_SHADING_SHARE = 0.6


def has_only_objects(classes: Sequence[str]) -> bool:
    """Whether every class but the first is an object."""
    return len(classes) == len(BUILDING_CLASSES) or is_graded(classes)


def shaded_classes(classes: Sequence[str], has_contours: bool) -> list[int]:
    """The classes that stand up from the ground, and throw shadows."""
    if has_contours:
        return []
    if has_only_objects(classes):
        return list(range(1, len(classes)))
    return [value for value, name in enumerate(classes) if family(name) == "building"]


def told_look(
    reader: LookReader, clean: Tensor, known: Tensor, condition: Tensor, generator: torch.Generator
) -> Look:
    """A whole crop is told its own ground, and most crops the shading of all their objects.

    That gives away a little of the hole, and so teaches the network to trust a look. In sampling,
    a stored one takes the place of what the known cells do not show.
    """
    around = reader.measure(clean, known, condition)
    whole = reader.measure(clean, torch.ones_like(known), condition)
    told, own = torch.rand(2, len(clean), 1, generator=generator, device=clean.device)
    ground = around.ground.where(known.flatten(1).any(1, keepdim=True), whole.ground)
    shading = whole.shading.where((own < OWN_SHADING_SHARE)[..., None], around.shading)
    is_told = told >= UNTOLD_SHARE
    return Look(ground * is_told, shading * is_told[..., None])


@torch.no_grad()
def store_looks(model: ChangenPipeline, examples: Dataset[Any], count: int) -> None:
    reader = model.transformer.look_reader
    assert reader is not None
    codec, looks = FrozenCodec(model.vae), []
    for index in range(count):
        images, masks = default_collate([examples[index]])
        latent = codec.encode(to_pixels(images))
        looks.append(reader.measure(latent, torch.ones(()), model.encode_condition(masks)))
    reader.store(Look(*map(torch.cat, zip(*looks, strict=True))))
