"""The student segmenter as a task for the training loop."""

from pathlib import Path
from typing import Any

import numpy as np
import torch
import torch.nn.functional as F
from safetensors.torch import save
from torch import Tensor, nn
from torch.utils.data import Dataset, default_collate

from changen.common.files.storage import atomic_path
from changen.common.tiles import Image
from changen.segmenters.student.network import STRIDE, Layer, StudentNetwork
from changen.segmenters.student.segmenter import WEIGHTS_NAME
from changen.training.loop import PREVIEW_COUNT, save_preview


class SegmenterTask:
    def __init__(self, examples: Dataset[Any], out: Path) -> None:
        self.model: nn.Module = StudentNetwork().to(memory_format=torch.channels_last)
        self.examples, self.out = examples, out

    def hidden_matrices(self) -> list[nn.Parameter]:
        return [layer.matrix for layer in self.model.modules() if isinstance(layer, Layer)]

    def rate_factors(self) -> dict[nn.Parameter, float]:
        return {}

    def loss(self, model: nn.Module, batch: Any, generator: torch.Generator) -> Tensor:
        images, wanted = batch
        fields = model(images)
        logits = torch.cat(fields[:3], 1)
        inside, border, core = F.binary_cross_entropy_with_logits(
            logits, wanted[:, :3], reduction="none"
        ).mean((0, 2, 3))
        weight = wanted[:, 7]
        boxes = (-_box_iou(fields.reach, wanted[:, 3:7]).log() * weight).sum() / (weight.sum() + 1)
        return 0.5 * inside + 2 * border + 2 * core + boxes

    @torch.no_grad()
    def preview(self, average: nn.Module, step: int) -> Image:
        """Rows: crops, then SAM's and the student's border, core and inside as red, green, blue."""
        images, wanted = default_collate([self.examples[index] for index in range(PREVIEW_COUNT)])
        found = torch.cat(average(images.to(next(average.parameters()).device))[:3], 1).sigmoid()
        rows = [images.numpy()]
        for fields in (wanted, found.cpu()):
            enlarged = F.interpolate(fields[:, [1, 2, 0]], scale_factor=float(STRIDE))
            rows.append((enlarged.permute(0, 2, 3, 1).numpy() * [255, 255, 128]).astype(np.uint8))
        return save_preview(rows, self.out, step)

    def export(self, average: nn.Module, step: int) -> None:
        weights = {
            name: (tensor.half() if tensor.is_floating_point() else tensor).contiguous()
            for name, tensor in average.state_dict().items()
        }
        with atomic_path(self.out / WEIGHTS_NAME) as partial:
            partial.write_bytes(save(weights))


def _box_iou(first: Tensor, second: Tensor) -> Tensor:
    """Of two boxes around each pixel, given as their reach to four sides."""

    def area(reach: Tensor) -> Tensor:
        return (reach[:, 0] + reach[:, 2]) * (reach[:, 1] + reach[:, 3])

    common = area(torch.minimum(first, second))
    return (common + 1) / (area(first) + area(second) - common + 1)
