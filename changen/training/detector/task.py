"""A change detector as a task for the training loop."""

from dataclasses import replace
from typing import Any

import numpy as np
import torch
from einops import rearrange
from torch import Tensor, nn
from torch.utils.data import Dataset, default_collate

from changen.common.palette import colour_mask
from changen.common.tiles import CHANGE_CLASSES, IGNORE, Image
from changen.detectors.networks.network import ChangeNetwork
from changen.detectors.networks.trained import DetectorConfig, class_ids, save_detector
from changen.training.detector.settings import DetectorSettings
from changen.training.loop import PREVIEW_COUNT, save_preview


class DetectorTask:
    def __init__(
        self,
        config: DetectorConfig,
        network: ChangeNetwork,
        examples: Dataset[Any],
        settings: DetectorSettings,
    ) -> None:
        self.config, self.network, self.examples, self.settings = (
            config,
            network,
            examples,
            settings,
        )
        self.model: nn.Module = network
        if settings.backbone_pace == 0:
            network.backbone.freeze()
        self._shown = default_collate([examples[index] for index in range(PREVIEW_COUNT)])

    def hidden_matrices(self) -> list[nn.Parameter]:
        head = (one for name, one in self.network.named_parameters() if "backbone." not in name)
        return [weights for weights in head if weights.ndim > 1 and len(weights) > 1]

    def rate_factors(self) -> dict[nn.Parameter, float]:
        """Adam's steps ignore a weight's size, and backbones differ tenfold in that."""
        if self.settings.backbone_pace is None:
            return {}
        factor = self.settings.backbone_pace * self.config.backbone_scale
        return dict.fromkeys(self.network.backbone.matrices(), factor)

    def loss(self, model: nn.Module, batch: Any, generator: torch.Generator) -> Tensor:
        pairs, labels = batch
        if self.settings.mosaic > 1:
            pairs, labels = mosaics(pairs, labels, self.settings.mosaic)
        # Dropout draws from the global generator, which an exact resume has to set.
        torch.manual_seed(generator.initial_seed())
        return self.network.loss(model(pairs), labels)

    @torch.no_grad()
    def preview(self, average: nn.Module, step: int) -> Image:
        """Rows: both dates, the labelled change and the predicted one."""
        pairs, labels = self._shown
        found = class_ids(average(pairs.to(next(average.parameters()).device)).change).byte().cpu()
        changes = [colour_mask(np.asarray(rows), CHANGE_CLASSES) for rows in (labels[:, 0], found)]
        return save_preview([*pairs.transpose(0, 1).numpy(), *changes], self.settings.out, step)

    def export(self, average: nn.Module, step: int) -> None:
        save_detector(replace(self.config, training_steps=step), average, self.settings.out)


def mosaics(pairs: Tensor, labels: Tensor, side: int) -> tuple[Tensor, Tensor]:
    """Squares of side x side crops. Repeats fill the last, as context that is not scored."""
    count = len(pairs)
    if lacking := -count % side**2:
        order = torch.arange(count + lacking, device=pairs.device) % count
        pairs, labels = pairs[order], labels[order]
        labels[count:] = IGNORE
    return (
        rearrange(pairs, "(b y x) t h w c -> b t (y h) (x w) c", y=side, x=side),
        rearrange(labels, "(b y x) t h w -> b t (y h) (x w)", y=side, x=side),
    )
