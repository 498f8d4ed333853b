"""Small networks over frozen features. None is shown the scenes that it judges."""

from collections.abc import Callable, Sequence

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor, nn

from changen.common.processes.threads import BUILDING
from changen.common.randomness import derived_seed, stream
from changen.inspection.features import CELL, COARSE_CELL, Seen

WIDTH, BATCH, WINDOW = 24, 8, 6  # a window is of coarse cells
LEARNING_RATE, MOST_STEPS, STEPS_AN_IMAGE = 6e-3, 250, 4

Loss = Callable[[Tensor, Tensor], Tensor]


class Head(nn.Module):
    """From the maps of `Seen` to logits on the finest one's grid."""

    def __init__(self, channels: Sequence[int], outputs: int) -> None:
        super().__init__()
        self.levels = nn.ModuleList(
            nn.Sequential(nn.Conv2d(count, WIDTH, 1), nn.BatchNorm2d(WIDTH)) for count in channels
        )
        self.mixer = nn.Conv2d(WIDTH, WIDTH, 3, padding=1, padding_mode="replicate")
        self.out = nn.Conv2d(WIDTH, outputs, 1)

    def forward(self, maps: list[Tensor]) -> Tensor:
        *finer, total = (level(one) for level, one in zip(self.levels, maps, strict=True))
        for level in reversed(finer):
            total = level + F.interpolate(total, scale_factor=2.0, mode="bilinear")
        total = total.relu()
        return self.out(total + self.mixer(total).relu())


class HeldOutHeads:
    """A head for each fold of the scenes, fitted on the other folds.

    Args:
        targets: For each image, what `loss` takes beside the logits: (planes, rows, columns).
        scenes: For each image, the name of what must not be on both sides of a fold.
    """

    def __init__(
        self,
        images: Sequence[Seen],
        targets: Sequence[Tensor],
        scenes: Sequence[str],
        outputs: int,
        loss: Loss,
        folds: int,
        seed: int,
        device: torch.device,
    ) -> None:
        self._device = device
        self._folds = {name: number % folds for number, name in enumerate(sorted(set(scenes)))}
        self._heads = []
        for fold in range(folds):
            others = [number for number, name in enumerate(scenes) if self._folds[name] != fold]
            with BUILDING, torch.random.fork_rng([]):
                torch.manual_seed(derived_seed(seed, "head", fold))
                head = Head([len(level) for level in images[0].maps], outputs).to(device)
            examples = [(images[number], targets[number]) for number in others]
            self._heads.append(self._fitted(head, examples, loss, stream(seed, "windows", fold)))

    @torch.no_grad()
    def __call__(self, image: Seen, scene: str) -> Tensor:
        """Logits on the host. No head has seen a scene that is new, so the first takes it."""
        maps = [level[None].to(self._device).float() for level in image.maps]
        return self._heads[self._folds.get(scene, 0)](maps)[0].cpu()

    def _fitted(
        self,
        head: Head,
        examples: list[tuple[Seen, Tensor]],
        loss: Loss,
        generator: np.random.Generator,
    ) -> Head:
        windows = len(examples) * -(-examples[0][0].maps[-1][0].numel() // WINDOW**2)
        steps = min(MOST_STEPS, max(60, STEPS_AN_IMAGE * windows))
        optimizer = torch.optim.AdamW(head.parameters(), LEARNING_RATE, weight_decay=0.05)
        schedule = torch.optim.lr_scheduler.OneCycleLR(
            optimizer, LEARNING_RATE, steps, pct_start=0.1
        )
        for _ in range(steps):
            picked = [examples[number] for number in generator.integers(len(examples), size=BATCH)]
            batch = zip(*(_window(seen, wanted, generator) for seen, wanted in picked), strict=True)
            *maps, targets = (torch.stack(part).to(self._device).float() for part in batch)
            loss(head(maps), targets).backward()
            optimizer.step()
            optimizer.zero_grad()
            schedule.step()
        return head.eval()


def _window(image: Seen, target: Tensor, generator: np.random.Generator) -> list[Tensor]:
    grid = image.maps[-1].shape[-1]
    side = min(WINDOW, grid)
    y, x = generator.integers(grid - side + 1, size=2).tolist()
    assert target.shape[-1] == grid * COARSE_CELL // CELL

    def cut(planes: Tensor) -> Tensor:
        cells = planes.shape[-1] // grid
        return planes[:, y * cells : (y + side) * cells, x * cells : (x + side) * cells]

    return [cut(planes) for planes in (*image.maps, target)]
