"""Learning to order images in time, as a task for the training loop."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor, nn
from torch.utils.data import Dataset

from changen.common.randomness import shuffled_index, stream
from changen.common.tiles import Image, Window
from changen.series.orderer import Orderer, save_orderer
from changen.series.reading import ANCHOR, Collection
from changen.series.settings import SeriesSettings
from changen.training.detector.augment import jitter
from changen.training.previews import PREVIEW_COUNT, save_preview


class Patch(NamedTuple):
    series: int
    window: Window


def draw_triplet(length: int, generator: np.random.Generator) -> tuple[list[int], int]:
    """The frames of both anchors and the query; and 1 if the query follows the second anchor.

    Otherwise it precedes the first. Either way, no date is needed to know which is nearer.
    """
    query, near, far = np.sort(generator.choice(length - 2 * ANCHOR + 2, 3, replace=False)).tolist()
    far += ANCHOR - 1
    frames = [*range(near, near + ANCHOR), *range(far, far + ANCHOR), query]
    if generator.integers(2):
        return frames, 0
    mirrored = [length - 1 - frame for frame in frames]
    return [*reversed(mirrored[:-1]), mirrored[-1]], 1


class Triplets(Dataset[tuple[Image, np.float32]]):
    """An endless run of seven frames, cropped and turned alike, and each in a light of its own."""

    def __init__(
        self, data: Collection, patches: Sequence[Patch], settings: SeriesSettings
    ) -> None:
        self.data, self.patches, self.settings = data, patches, settings
        self.size = min(settings.size, *(min(patch.window[2:]) for patch in patches))

    def __getitem__(self, index: int) -> tuple[Image, np.float32]:
        seed, size = self.settings.seed, self.size
        generator = stream(seed, "triplet", index)
        number, (x, y, width, height) = self.patches[shuffled_index(seed, index, len(self.patches))]
        frames, label = draw_triplet(self.data.series[number].length, generator)
        left, top = generator.integers([width - size + 1, height - size + 1]).tolist()
        crop = Window(x + left, y + top, size, size).slices
        images = [image[crop] for image in self.data.read(number, frames)]
        if strength := self.settings.colour_jitter:
            images = [jitter(image, strength, generator) for image in images]
        turns, direction = int(generator.integers(4)), int(generator.choice([1, -1]))
        return np.rot90(np.stack(images)[:, ::direction], turns, (1, 2)).copy(), np.float32(label)


class OrderingTask:
    def __init__(self, network: Orderer, examples: Triplets, out: Path) -> None:
        network.crop = examples.size
        self.model: nn.Module = network
        self.examples: Dataset[Any] = examples
        self.out = out

    def hidden_matrices(self) -> list[nn.Parameter]:
        return []

    def rate_factors(self) -> dict[nn.Parameter, float]:
        return {}

    def loss(self, model: nn.Module, batch: Any, generator: torch.Generator) -> Tensor:
        frames, labels = batch
        torch.manual_seed(generator.initial_seed())  # for a backbone with dropout
        logits = model(frames[:, :ANCHOR], frames[:, ANCHOR:-1], frames[:, -1])
        return F.binary_cross_entropy_with_logits(logits, labels)

    def preview(self, average: nn.Module, step: int) -> Image:
        """A row an example: both anchors, then the query."""
        return save_preview((self.examples[n][0] for n in range(PREVIEW_COUNT)), self.out, step)

    def export(self, average: nn.Module, step: int) -> None:
        assert isinstance(average, Orderer)
        save_orderer(average, self.out)
