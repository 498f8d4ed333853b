"""What a network is told of a crop besides its mask: the surroundings of a hole, and its look."""

from collections.abc import Sequence
from typing import Any

import cv2
import numpy as np
import torch
from torch import Tensor
from torch.utils.data import Dataset, default_collate

from changen.common.class_names import family, is_graded
from changen.common.randomness import pick_some, stream
from changen.common.regions import MIN_OBJECT_PIXELS, distance_to, find_instances, random_patches
from changen.common.tiles import BUILDING_CLASSES, IGNORE, Image, Mask, Region
from changen.generator.codecs.codec import FrozenCodec, to_pixels
from changen.generator.network.look import Look, LookReader
from changen.generator.pipeline import ChangenPipeline

WHOLE_SHARE = 0.25  # for `layouts`, and for the steps that a guidance ratio below 1 leaves free
PATCHED_SHARE, RELIT_SHARE = 0.5, 0.6
SOFTENED_SHARE, SOFTNESS = 0.4, (0.6, 1.5)
LARGEST_OBJECT_SHARE = 0.25
MARGINS = (0, 9)  # in pixels, around an object
FOOTPRINT_SIDES, PIXELS_PER_FOOTPRINT = (12, 60), 45 * 45
UNTOLD_SHARE = 0.1  # so that the network still works when it is called without a look
OWN_SHADING_SHARE = 0.6


class HoledCrops(Dataset[tuple[Any, Mask, Region]]):
    """Adds the hole to each crop. `relit` is false where latents stand in for the images.

    With `softened`, some more crops are as soft as a satellite's. Under a perceptual loss, a
    network that has seen few of those paints sharp roofs into soft scenes.
    """

    def __init__(self, crops: Dataset[Any], seed: int, relit: bool, softened: bool = False) -> None:
        self.crops, self.seed, self.relit, self.softened = crops, seed, relit, softened
        self.grouping = getattr(crops, "grouping", None)

    def __getitem__(self, index: int) -> tuple[Any, Mask, Region]:
        (image, mask), generator = self.crops[index], stream(self.seed, "hole", index)
        if generator.random() < WHOLE_SHARE:
            return image, mask, np.ones(mask.shape, bool)
        hole = draw_hole(mask, generator)
        if self.relit and generator.random() < RELIT_SHARE:
            image = relight(image, generator)
        if self.relit and self.softened and generator.random() < SOFTENED_SHARE:
            image = cv2.GaussianBlur(image, (0, 0), generator.uniform(*SOFTNESS))
        return image, mask, hole


def draw_hole(mask: Mask, generator: np.random.Generator) -> Region:
    """Some of the mask's own objects, and shapes like them wherever they fall.

    With both, a hole's outline does not tell whether an object stands in it. Only the mask does.
    """
    shapes = _own_objects(mask, generator) | _footprints(mask.shape, generator)
    hole = distance_to(shapes) <= generator.uniform(*MARGINS)
    if generator.random() < PATCHED_SHARE:
        hole |= random_patches(mask.shape, generator, least=-0.8)
    return hole


def relight(image: Image, generator: np.random.Generator) -> Image:
    """Another haze, tint and sharpness, which the network can only learn from the surroundings."""
    pixels = image.astype(np.float32)
    if generator.random() < 0.3:
        pixels = cv2.GaussianBlur(pixels, (0, 0), generator.uniform(0.4, 1.1))
    grey = pixels.mean(2, keepdims=True)
    pixels = grey + (pixels - grey) * np.exp(generator.uniform(-0.4, 0.4))
    pixels = grey.mean() + (pixels - grey.mean()) * np.exp(generator.uniform(-0.5, 0.2))
    pixels *= np.exp(generator.uniform(-0.35, 0.2) + generator.uniform(-0.08, 0.08, 3))
    return np.rint(pixels.clip(0, 255)).astype(np.uint8)


def _own_objects(mask: Mask, generator: np.random.Generator) -> Region:
    values = np.flatnonzero(np.bincount(mask.ravel())[:IGNORE]).tolist()
    found = find_instances(np.ascontiguousarray(mask), values, MIN_OBJECT_PIXELS)
    objects = [one for one in found if one.shape.sum() <= LARGEST_OBJECT_SHARE * mask.size]
    picked = np.zeros(mask.shape, bool)
    for number in pick_some(len(objects), generator.uniform(0.1, 1), generator):
        picked[objects[number].box.slices] |= objects[number].shape
    return picked


def _footprints(shape: tuple[int, ...], generator: np.random.Generator) -> Region:
    drawn, bearing = np.zeros(shape, np.uint8), generator.uniform(0, 90)
    least, most = np.log(FOOTPRINT_SIDES)
    for _ in range(1 + generator.integers(drawn.size // PIXELS_PER_FOOTPRINT + 1)):
        sides = np.exp(generator.uniform(least, most, 2))
        centre = generator.uniform(0, shape[::-1])
        corners = cv2.boxPoints((centre.tolist(), sides.tolist(), bearing))
        cv2.fillConvexPoly(drawn, np.rint(corners).astype(np.int32), 1)
    return drawn > 0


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
