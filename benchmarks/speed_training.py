"""A training step of RS-DiT-B/2 at 256 px in fp32, for speed.py.

All sides get cached latents, the fused optimiser and the same moving average, so that the peer is
at its best and the ratio is that of the networks.
"""

from collections import defaultdict
from functools import partial
from pathlib import Path
from typing import Any

import torch
import torch.nn.functional as F
from peer import authors_network
from speed_models import DEVICE, our_network, scenes, seconds
from torch import Tensor, nn

from changen.generator.sampling.objectives import NoisePrediction
from changen.training.optimizers import MovingAverage

BATCH = 4 if DEVICE.type == "cpu" else 32


class Trainee:
    def __init__(self, network: nn.Module) -> None:
        self.network, self.objective = network.to(DEVICE).train(), NoisePrediction()
        self.optimizer = torch.optim.AdamW(network.parameters(), 1e-4, fused=True)
        self.average = MovingAverage(network, 0.9999)

    def backward(self, latent: Tensor, condition: Tensor) -> None:
        self.optimizer.zero_grad()
        generator = torch.Generator(DEVICE).manual_seed(0)
        self.objective.loss(
            lambda *noisy: self.network(*noisy, condition), latent, generator
        ).mean().backward()

    def step(self, latent: Tensor, condition: Tensor) -> None:
        self.backward(latent, condition)
        nn.utils.clip_grad_norm_(self.network.parameters(), 1.0)
        self.optimizer.step()
        self.average.update(self.network, 1000)


def batch(data: Path, indices: range) -> tuple[Tensor, Tensor]:
    masks = torch.from_numpy(scenes(data, 256, indices)[1]).long().to(DEVICE)
    condition = F.one_hot(masks.clamp(max=2), 3)[..., :2].permute(0, 3, 1, 2).float()
    return torch.randn(len(masks), 4, 32, 32, device=DEVICE), condition.contiguous()


def gradient_difference(ours: Trainee, peer: Trainee, example: tuple[Tensor, Tensor]) -> float:
    """The largest among the weights, relative to the norm of that weight's gradient."""
    ours.backward(*example)
    peer.backward(*example)
    theirs: dict[str, Any] = dict(peer.network.named_parameters())
    return max(
        float((one.grad - theirs[name].grad).norm() / theirs[name].grad.norm())
        for name, one in ours.network.named_parameters()
    )


def race_training(data: Path, rounds: int) -> tuple[dict[str, float], float]:
    """Seconds a sample for each side, and the difference between the gradients."""
    ours, peer = our_network(), authors_network(2)
    peer.load_state_dict(ours.state_dict())
    sides = {"peer": Trainee(peer), "ours": Trainee(ours), "light": Trainee(our_network("B-light"))}
    first = batch(data, range(1))
    difference = gradient_difference(sides["ours"], sides["peer"], first)
    sides["light"].backward(*first)
    times: dict[str, float] = defaultdict(float)
    for side in sides.values():
        side.optimizer.step()  # the first one allocates its state
    for number in range(rounds):
        examples = batch(data, range(number * BATCH, (number + 1) * BATCH))
        for name, side in sides.items():
            times[name] += seconds(partial(side.step, *examples)) / BATCH / rounds
    return dict(times), difference
