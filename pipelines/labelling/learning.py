"""Fits a class head to crops whose pixels each allow one class or several."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np
import torch
from safetensors.torch import load_file, save
from torch import Tensor

from changen.common.devices import computing_in, pick_device, pick_precision
from changen.common.files.storage import write_bytes
from changen.detectors.networks.cover import CoverHead
from labelling.crops import Crop
from labelling.scenes import ANY, CLASSES

WIDTH, BATCH, RATE, DECAY = 96, 16, 4e-3, 0.05
CELLS = 9  # along the part of a crop that one step sees


def new_head() -> CoverHead:
    head = CoverHead([64, 128, 384], WIDTH, len(CLASSES))
    return head.to(pick_device("auto")).to(memory_format=torch.channels_last)


def save_head(head: CoverHead, path: Path) -> None:
    write_bytes(path, save({name: one.contiguous() for name, one in head.state_dict().items()}))


def load_head(path: Path) -> CoverHead:
    head = new_head()
    head.load_state_dict(load_file(path))
    return head.eval()


def fit(sets: Sequence[tuple[Sequence[Crop], float]], steps: int, seed: int = 0) -> CoverHead:
    """Each set of crops comes with its share of the batches."""
    torch.manual_seed(seed)
    head, generator, device = new_head(), np.random.default_rng(seed), pick_device("auto")
    optimiser = torch.optim.AdamW(head.parameters(), RATE, weight_decay=DECAY, fused=True)
    schedule = torch.optim.lr_scheduler.OneCycleLR(optimiser, RATE, steps + 2, pct_start=0.3)
    crops = [crop for own, _ in sets for crop in own]
    odds = np.concatenate([np.full(len(own), share / len(own)) for own, share in sets])
    for chosen in generator.choice(len(crops), (steps, BATCH), p=odds / odds.sum()):
        parts = zip(*(_part_of(crops[at], generator) for at in chosen), strict=True)
        *maps, allowed = (torch.stack(one).to(device) for one in parts)
        with computing_in(pick_precision("auto", device), device):
            logits = head([one.permute(0, 3, 1, 2).to(_input_type(device)) for one in maps])
        optimiser.zero_grad()
        loss_of(logits.float(), allowed).backward()
        optimiser.step()
        schedule.step()
    return head.eval()


def loss_of(logits: Tensor, allowed: Tensor) -> Tensor:
    """Minus the logarithm of the probability of all classes that a pixel allows."""
    shares = (logits.softmax(1) * unpacked(allowed)).sum(1)
    teaches = (allowed != 0) & (allowed != ANY)
    return -(shares.clamp(min=1e-8).log() * teaches).sum() / teaches.sum().clamp(min=1)


def unpacked(allowed: Tensor) -> Tensor:
    """From bits, (..., height, width), to (..., classes, height, width)."""
    places = torch.arange(len(CLASSES), dtype=torch.uint8, device=allowed.device)
    return (allowed.unsqueeze(-3) >> places[:, None, None]) & 1


def _input_type(device: torch.device) -> torch.dtype:
    return torch.bfloat16 if pick_precision("auto", device) == "bf16" else torch.float32


def _part_of(crop: Crop, generator: np.random.Generator) -> list[Tensor]:
    """Its maps with the channels last, and then its labels."""
    cells = crop.maps[-1].shape[-1]
    top, left = generator.integers(cells - CELLS + 1, size=2).tolist()
    parts = []
    for layer in (*(level.permute(1, 2, 0) for level in crop.maps), crop.allowed):
        step = len(layer) // cells
        parts.append(layer[top * step :, left * step :][: CELLS * step, : CELLS * step])
    return parts
