"""One mask from what the models and a scene's publisher say. Where they differ, it is unsure."""

import cv2
import numpy as np
import shapely
import torch
import torch.nn.functional as F
from numpy.typing import NDArray
from rasterio.features import rasterize, sieve
from scipy import ndimage
from torch import Tensor

from changen.common.regions import distance_to
from changen.common.tiles import IGNORE, Image, Mask, Region
from changen.mapping.polygons.evidence import traced
from changen.mapping.polygons.outlines import split_at_necks, squared
from labelling.learning import unpacked
from labelling.opinions import Opinions
from labelling.scenes import CLASSES, NAIP, Scene, bits

BARE, GRASS, DEVELOPED, ROAD, TREE, WATER, FIELD, BUILDING = range(len(CLASSES))
SURE, SURE_ELSEWHERE, SURE_ROOF, DOUBTFUL_ROOF = 0.5, 0.42, 0.45, 0.25
LEAST_PATCH, LEAST_HOUSE, LEAST_DOUBT = 24, 30, 100  # pixels
# How much of the head's belief in open ground is spread over all of its kinds. It has seen one
# field, and so would never believe SigLIP about another.
OPEN_GROUND, SPREAD = [BARE, GRASS, FIELD], 0.5
NAMED_FLOOR, NAMED_POWER = 0.04, 0.8
TOWN_REACH = 60  # pixels from a roof
COUNTRY_ODDS = torch.tensor([1.6, 1, 0.8, 1, 1.3, 1.5, 3])  # in the order of the classes
GREEN_FROM, GREEN_STEP = 0.025, 0.025  # of the excess of green, over that of the scene's roads


def fused(scene: Scene, opinions: Opinions, named: Tensor) -> Mask:
    """OpenEarthMap's ids, and 255 where no class is sure."""
    size = scene.allowed.shape
    cover = _resized(opinions.cover, size).softmax(0)
    named = (named + F.avg_pool2d(named, 3, 1, 1, count_include_pad=False)) / 2
    ground = _ground(scene, cover[:BUILDING], _resized(named, size)[:BUILDING])
    if scene.part != NAIP:  # which shows towns alone
        broad = F.avg_pool2d(named, 5, 1, 2, count_include_pad=False)
        country = _country(scene, cover[:BUILDING], _resized(named + broad, size)[:BUILDING] / 2)
        remoteness = distance_to(scene.allowed & bits("building") > 0) / TOWN_REACH
        ground = ground.lerp(country, torch.from_numpy(remoteness).clamp(0, 1))
    belief, ids = (one.numpy() for one in ground.max(0))
    mask = sieve(ids.astype(np.uint8) + 1, LEAST_PATCH)
    roofs = ((_resized(opinions.roofs, size).sigmoid()[0] + cover[BUILDING]) / 2).numpy()
    if scene.part == NAIP:
        houses = _houses(roofs)
        missed = (roofs > DOUBTFUL_ROOF) & ~houses
    else:
        may_be_roof = scene.allowed & bits("building") > 0
        houses = (scene.allowed == bits("building")) | (may_be_roof & (roofs > SURE))
        missed = (roofs > SURE) & ~houses  # publishers leave some out
    unsure = belief < (SURE if scene.part == NAIP else SURE_ELSEWHERE)
    mask[_areas(unsure) | _areas(missed) | (scene.allowed == 0)] = IGNORE
    mask[houses] = BUILDING + 1
    return mask


def _ground(scene: Scene, cover: Tensor, named: Tensor) -> Tensor:
    """The probabilities of the classes other than `building`."""
    cover = _spread(cover)
    ground = (cover + 0.02) * (named + NAMED_FLOOR) ** NAMED_POWER
    ground[WATER] *= (cover[WATER] * named[WATER]) ** 0.25  # each alone takes shadows for water
    ground[[GRASS, TREE, FIELD]] *= _greenness(scene.image, cover[ROAD].numpy() > SURE).exp()
    ground *= unpacked(torch.from_numpy(scene.allowed))[:BUILDING]
    return ground / ground.sum(0).clamp(min=1e-8)


def _country(scene: Scene, cover: Tensor, named: Tensor) -> Tensor:
    """As `_ground`, far from houses. There the head is often sure and wrong, so SigLIP leads."""
    named = named / named.sum(0).clamp(min=1e-8)
    ground = (_spread(cover) + 0.03) ** 0.7 * (named + 0.02) * COUNTRY_ODDS[:, None, None]
    ground[WATER] *= named[WATER] ** 2 * (cover[WATER] > 0.3)  # the head takes woods for water
    ground *= unpacked(torch.from_numpy(scene.allowed))[:BUILDING]
    return ground / ground.sum(0).clamp(min=1e-8)


def _spread(cover: Tensor) -> Tensor:
    cover = cover / cover.sum(0).clamp(min=1e-8)
    cover[OPEN_GROUND] = cover[OPEN_GROUND].lerp(cover[OPEN_GROUND].mean(0), SPREAD)
    return cover


def _greenness(image: Image, roads: Region) -> Tensor:
    """From 0 to 2. It finds lawns that are too small for the models. Roads tell what is grey."""
    colours = cv2.GaussianBlur(image.astype(np.float32), (0, 0), 1)
    excess = colours @ np.array([-1, 2, -1], np.float32) / (colours.sum(2) + 30)
    grey = float(np.median(excess[roads])) if roads.any() else np.inf
    return torch.from_numpy((excess - grey - GREEN_FROM) / GREEN_STEP).clamp(0, 2)


def _houses(probability: NDArray[np.float32]) -> Region:
    """Parted where they touch, and with straight walls."""
    roofs = cv2.morphologyEx(
        (probability > SURE_ROOF).view(np.uint8), cv2.MORPH_OPEN, np.ones((3, 3))
    )
    blocks, shapes = ndimage.label(roofs)[0], []
    for number, (rows, columns) in enumerate(ndimage.find_objects(blocks), 1):
        inside = blocks[rows, columns] == number
        if inside.sum() >= LEAST_HOUSE:
            ids = split_at_necks(inside, probability[rows, columns]).astype(np.int32)
            shapes += [squared(one) for one, _ in traced(ids, inside, columns.start, rows.start)]
    if not shapes:
        return np.zeros(roofs.shape, bool)
    by_size = sorted(shapes, key=shapely.area)
    ids = rasterize(zip(by_size, range(1, len(shapes) + 1), strict=True), roofs.shape)
    apart = (ids > 0) & (ndimage.maximum_filter(ids, 3) == ids)
    return (sieve(apart.view(np.uint8), LEAST_HOUSE) > 0) & apart


def _areas(doubtful: Region) -> Region:
    """Without specks, and the thin rims that every border between two classes has."""
    disc = cv2.getStructuringElement(cv2.MORPH_ELLIPSE, (5, 5))
    areas = cv2.morphologyEx(doubtful.view(np.uint8), cv2.MORPH_OPEN, disc)
    return sieve(areas, LEAST_DOUBT) > 0


def _resized(planes: Tensor, size: tuple[int, ...]) -> Tensor:
    return F.interpolate(planes[None], size, mode="bilinear")[0]
