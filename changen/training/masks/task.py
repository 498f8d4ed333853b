"""A segmenter for each fold of a source, all over one frozen backbone, as a task for the loop."""

from typing import Any

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor, nn
from torch.utils.data import Dataset, default_collate

from changen.common.palette import colour_mask
from changen.common.randomness import stream
from changen.common.tiles import BUILDING_CLASSES, IGNORE, Image, Mask
from changen.detectors.encoders.backbone import STRIDES, Backbone
from changen.detectors.networks.layers import Adaptors, TopDown
from changen.detectors.networks.losses import segmentation_loss
from changen.imagery.tiling import TileReader
from changen.training.detector.augment import jitter
from changen.training.loop import PREVIEW_COUNT, Task, save_preview
from changen.training.masks.settings import CleaningSettings

WIDTH = 24


def fold_of(scene_number: int, folds: int) -> int:
    return scene_number % folds


class FoldSegmenters(nn.Module):
    def __init__(self, settings: CleaningSettings) -> None:
        super().__init__()
        self.backbone = Backbone(settings.backbone, WIDTH, settings.backbone_weights).freeze()
        self.heads = nn.ModuleList(
            nn.Sequential(
                Adaptors(self.backbone.widths, WIDTH), TopDown(WIDTH), nn.Conv2d(WIDTH, 1, 1)
            )
            for _ in range(settings.folds)
        )

    def forward(self, images: Tensor, fold: int | None = None) -> Tensor:
        """From 8-bit images to logits of (batch, folds, height, width), or to those of one fold."""
        height, width = images.shape[1:3]
        pixels = images.permute(0, 3, 1, 2) / 255
        pixels = F.pad(pixels, (0, -width % STRIDES[-1], 0, -height % STRIDES[-1]), "replicate")
        maps = self.backbone(pixels.contiguous(memory_format=torch.channels_last))
        heads = self.heads if fold is None else [self.heads[fold]]
        logits = torch.cat([head(maps) for head in heads], 1).float()
        return F.interpolate(logits, pixels.shape[-2:], mode="bilinear")[..., :height, :width]


class FoldCrops(Dataset[tuple[Image, Mask, int]]):
    """An endless run of turned crops, each with the fold of its scene."""

    def __init__(self, tiles: TileReader, settings: CleaningSettings) -> None:
        self.tiles, self.settings = tiles, settings
        self._numbers = {scene.image: number for number, scene in enumerate(tiles.source.scenes)}

    def __getitem__(self, index: int) -> tuple[Image, Mask, int]:
        tile, generator = self.tiles.tile(index), stream(self.settings.seed, "fold crop", index)
        assert tile.image is not None
        image, turns = jitter(tile.image, self.settings.colour_jitter, generator), index % 4
        fold = fold_of(self._numbers[tile.source], self.settings.folds)
        return np.rot90(image, turns).copy(), np.rot90(tile.mask, turns).copy(), fold


class FoldTask(Task):
    def __init__(
        self, network: FoldSegmenters, examples: FoldCrops, settings: CleaningSettings
    ) -> None:
        self.model: nn.Module = network.to(memory_format=torch.channels_last)
        self.examples: Dataset[Any] = examples
        self.heads, self.settings = network.heads, settings
        self._shown = default_collate([examples[index] for index in range(PREVIEW_COUNT)])

    def hidden_matrices(self) -> list[nn.Parameter]:
        return [one for one in self.heads.parameters() if one.ndim > 1 and len(one) > 1]

    def loss(self, model: nn.Module, batch: Any, generator: torch.Generator) -> Tensor:
        images, masks, folds = batch
        losses = [
            segmentation_loss(logits, masks.masked_fill((folds == fold)[:, None, None], IGNORE))
            for fold, logits in enumerate(model(images).split(1, dim=1))
        ]
        return torch.stack(losses).mean()

    @torch.no_grad()
    def preview(self, average: nn.Module, step: int) -> Image:
        """Rows: crops, their masks, and what the segmenter that has not seen them finds."""
        images, masks, folds = self._shown
        logits = average(images.to(next(average.parameters()).device)).cpu()
        found = (logits[torch.arange(len(folds)), folds] > 0).byte()
        rows = [colour_mask(one.numpy(), BUILDING_CLASSES) for one in (masks, found)]
        return save_preview([images.numpy(), *rows], self.settings.out, step)

    def export(self, average: nn.Module, step: int) -> None:
        """The checkpoint is all that is needed."""
