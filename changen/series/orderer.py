"""The network that tells which of two anchors an image is nearer to in time."""

from pathlib import Path
from typing import Any

import torch
from einops import rearrange
from safetensors import SafetensorError, safe_open
from safetensors.torch import load_file, save
from torch import Tensor, nn

from changen.common.errors import ChangenError, require
from changen.common.files.storage import atomic_path
from changen.detectors.encoders.encoder import RANDOM, Encoder
from changen.series.reading import ANCHOR

WEIGHTS_NAME, ORDERER_FORMAT = "orderer.safetensors", 2  # 1 does not standardise
FLAT = 0.02  # keeps the noise of a frame without contrast from being blown up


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
    with atomic_path(folder / WEIGHTS_NAME) as partial:
        partial.write_bytes(save(weights, facts))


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
        require(
            facts["orderer_format"] <= ORDERER_FORMAT,
            f"{path} was written by a newer changen. Upgrade changen.",
        )
        network = Orderer(facts["backbone"], standardises=facts["standardises"])
        network.crop = facts["crop"]
        network.load_state_dict(load_file(path))
    except (SafetensorError, KeyError, RuntimeError, ValueError) as error:
        raise ChangenError(f"{path} is damaged, or not from rank-series.") from error
    return network
