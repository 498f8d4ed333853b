"""The network that orders a series' frames, and how persistent a change is by it."""

from collections.abc import Sequence
from itertools import groupby, product
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch
import torch.nn.functional as F
from einops import rearrange
from numpy.typing import NDArray
from safetensors import SafetensorError, safe_open
from safetensors.torch import load_file, save
from scipy.stats import spearmanr
from torch import Tensor, nn
from torch.utils.data import Dataset

from changen.common.errors import ChangenError, require, require_known_format
from changen.common.files.storage import write_bytes
from changen.common.randomness import shuffled_index, stream
from changen.common.tiles import Image, Window
from changen.detectors.encoders.encoder import RANDOM, Encoder
from changen.series.reading import ANCHOR, Collection
from changen.series.settings import SeriesSettings
from changen.training.detector.augment import jitter
from changen.training.loop import PREVIEW_COUNT, Task, save_preview

WEIGHTS_NAME, ORDERER_FORMAT = "orderer.safetensors", 2  # 1 does not standardise
FLAT = 0.02  # keeps the noise of a frame without contrast from being blown up
BATCH_PIXELS = 2**18
PATCHES_A_SIDE, SMALLEST_PATCH = 4, 32


class Orderer(nn.Module):
    """One encoder sees the query stacked on either anchor. Swapping them negates the logit.

    With `standardises`, each band of each frame gets the mean and contrast that the encoder
    expects. Otherwise a date's light makes most of its difference from an anchor.
    """

    def __init__(self, backbone: str, weights: str = RANDOM, standardises: bool = True) -> None:
        super().__init__()
        self.standardises = standardises
        self.crop: int | None = None  # the side that it was trained on
        self.encoder = encoder = Encoder(backbone, weights)
        stem = next(layer for layer in encoder.body.modules() if isinstance(layer, nn.Conv2d))
        # It starts on the query's difference from the anchor, not on how either looks.
        filters = stem.weight.detach()
        stem.weight = nn.Parameter(torch.cat([-filters / ANCHOR] * ANCHOR + [filters], dim=1))
        stem.in_channels = 3 * (ANCHOR + 1)
        encoder.mean = encoder.mean.repeat(ANCHOR + 1, 1, 1)
        encoder.deviation = encoder.deviation.repeat(ANCHOR + 1, 1, 1)
        self.distance = nn.Linear(encoder.channels[-1], 1, bias=False)
        nn.init.zeros_(self.distance.weight)

    def forward(self, first: Tensor, second: Tensor, query: Tensor) -> Tensor:
        """8-bit anchors (batch, 3, height, width, 3) and queries; above 0 is nearer to `second`."""
        stacks = torch.cat([torch.cat([one, query[:, None]], dim=1) for one in (first, second)])
        pixels = rearrange(stacks, "b t h w c -> b (t c) h w") / 255
        if self.standardises:
            deviation, mean = torch.std_mean(pixels, dim=(2, 3), keepdim=True)
            standard = (pixels - mean) / (deviation + FLAT)
            pixels = standard * self.encoder.deviation + self.encoder.mean
        maps = self.encoder(pixels.contiguous(memory_format=torch.channels_last))
        from_first, from_second = self.distance(maps[-1].mean(dim=(2, 3))).float().chunk(2)
        return (from_first - from_second)[:, 0]


def save_orderer(network: Orderer, folder: Path) -> None:
    weights = {name: tensor.contiguous() for name, tensor in network.state_dict().items()}
    version = ORDERER_FORMAT if network.standardises else 1
    facts = {"orderer_format": str(version), "backbone": network.encoder.name}
    facts |= {"crop": str(network.crop)} if network.crop else {}
    write_bytes(folder / WEIGHTS_NAME, save(weights, facts))


def upgrade(record: dict[str, str]) -> dict[str, Any]:
    """The metadata of any release, with what its format and its missing keys mean."""
    version = int(record["orderer_format"])
    crop = int(record["crop"]) if "crop" in record else None
    return record | {"orderer_format": version, "standardises": version > 1, "crop": crop}


def load_orderer(folder: Path) -> Orderer:
    path = folder / WEIGHTS_NAME
    require(
        path.is_file(), f"{path} does not exist. --model takes the --out of an earlier rank-series."
    )
    try:
        with safe_open(path, "pt") as file:
            facts = upgrade(file.metadata() or {})
        require_known_format(path, facts["orderer_format"], ORDERER_FORMAT)
        network = Orderer(facts["backbone"], standardises=facts["standardises"])
        network.crop = facts["crop"]
        network.load_state_dict(load_file(path))
    except (SafetensorError, KeyError, RuntimeError, ValueError) as error:
        raise ChangenError(f"{path} is damaged, or not from rank-series.") from error
    return network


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


class OrderingTask(Task):
    def __init__(self, network: Orderer, examples: Triplets, out: Path) -> None:
        network.crop = examples.size
        self.model: nn.Module = network
        self.examples: Dataset[Any] = examples
        self.out = out

    def hidden_matrices(self) -> list[nn.Parameter]:
        return []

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


class Scored(NamedTuple):
    patch: Patch
    nearness: NDArray[np.float64]  # of each frame: 0 like the first three, 1 like the last three
    pivot: float
    last_before: int  # the frame after which the pivot lies
    spearman: float


def pivot(nearness: NDArray[np.float64]) -> tuple[float, int]:
    """The largest gap between the means before and after a cut, and the last frame before it."""
    counts, sums = np.arange(1, len(nearness)), nearness.cumsum()
    gaps = np.abs(sums[:-1] / counts - (sums[-1] - sums[:-1]) / counts[::-1])
    return float(gaps.max()), int(gaps.argmax())


def spearman(nearness: NDArray[np.float64]) -> float:
    return float(spearmanr(np.arange(len(nearness)), nearness)[0]) if np.ptp(nearness) else 0.0


def anchors(length: int, query: int) -> tuple[list[int], list[int]]:
    """The first and last three frames but the query, which would only find itself there."""
    others = [frame for frame in range(length) if frame != query]
    return others[:ANCHOR], others[-ANCHOR:]


def quarters(patch: Patch) -> list[Patch]:
    """Up to 4 x 4 patches that cover it, none narrower than `SMALLEST_PATCH`."""

    def spans(start: int, length: int) -> list[tuple[int, int]]:
        count = max(1, min(PATCHES_A_SIDE, length // SMALLEST_PATCH))
        cuts = [start + length * number // count for number in range(count + 1)]
        return [(cuts[number], cuts[number + 1] - cuts[number]) for number in range(count)]

    x, y, width, height = patch.window
    grid = product(spans(y, height), spans(x, width))
    return [
        Patch(patch.series, Window(left, top, across, down)) for (top, down), (left, across) in grid
    ]


def crops_over(window: Window, side: int) -> list[Window]:
    """The fewest evenly spaced crops of at most `side` that cover it."""

    def starts(start: int, length: int) -> list[int]:
        places = np.linspace(start, start + max(0, length - side), -(-length // side))
        return [round(place) for place in places]

    x, y, width, height = window
    grid = product(starts(y, height), starts(x, width))
    return [Window(left, top, min(side, width), min(side, height)) for top, left in grid]


@torch.inference_mode()
def score_patches(
    network: Orderer,
    data: Collection,
    patches: Sequence[Patch],
    usual_crop: int = SeriesSettings.model_fields["size"].default,
) -> list[Scored]:
    """From the highest pivot down.

    Logits are averaged over crops like those of training, in which every cell lay near the
    padding. On a whole image the network meets cells of another kind, and answers at random.
    """
    device, scored = next(network.parameters()).device, []
    for number, own in groupby(sorted(patches), lambda patch: patch.series):
        length = data.series[number].length
        frames = torch.from_numpy(np.stack(data.read(number, range(length)))).to(device)
        ends = torch.tensor([anchors(length, query) for query in range(length)], device=device)
        for patch in own:
            crops = crops_over(patch.window, network.crop or usual_crop)
            logits = torch.stack([_logits(network, frames[:, *one.slices], ends) for one in crops])
            nearness = logits.mean(0).cpu().double().sigmoid().numpy()
            require(
                bool(np.isfinite(nearness).all()), "The network yields NaN. Try --precision fp32."
            )
            scored.append(Scored(patch, nearness, *pivot(nearness), spearman(nearness)))
    return sorted(scored, key=lambda one: -one.pivot)


def _logits(network: Orderer, frames: Tensor, ends: Tensor) -> Tensor:
    at_once = max(1, BATCH_PIXELS // frames[0, ..., 0].numel())
    batches = zip(ends.split(at_once), frames.split(at_once), strict=True)
    return torch.cat([network(frames[end[:, 0]], frames[end[:, 1]], some) for end, some in batches])
