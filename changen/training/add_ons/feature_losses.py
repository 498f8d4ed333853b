"""How unlike a real image a decoded one looks, in the features of a frozen encoder."""

import torch
import torch.nn.functional as F
from torch import Tensor, nn
from torch.func import functional_call

from changen.detectors.encoders.encoder import Encoder

LEVELS = 3  # texture lies in the early maps, and the later ones would double the cost
CRITIC_WIDTH = 48


class FeatureLosses(nn.Module):
    """A perceptual loss, and an adversarial one by a critic on each map (Sauer et al., 2021)."""

    def __init__(self, backbone: str, weights: str) -> None:
        super().__init__()
        self.encoder = Encoder(backbone, weights, LEVELS).freeze()
        self.critics = nn.ModuleList(
            nn.Sequential(
                nn.Conv2d(channels, CRITIC_WIDTH, 2, 2),
                nn.LeakyReLU(0.2),
                nn.Conv2d(CRITIC_WIDTH, CRITIC_WIDTH, 3, padding=1),
                nn.LeakyReLU(0.2),
                nn.Conv2d(CRITIC_WIDTH, 1, 1),
            )
            for channels in self.encoder.channels
        )

    def forward(self, decoded: Tensor, real: Tensor, adversarial_weight: float) -> Tensor:
        with torch.no_grad():
            wanted = self._maps(real)
        losses = []
        for critic, made, true in zip(self.critics, self._maps(decoded), wanted, strict=True):
            loss = (made - true).square().mean()
            if adversarial_weight:
                loss = loss + adversarial_weight * _contest(critic, made, true).mean()
            losses.append(loss)
        return torch.stack(losses).mean()

    def adversarial(self, painted: Tensor, real: Tensor, where: Tensor) -> Tensor:
        """That loss alone, for images that need not match. `where` weighs their pixels."""
        with torch.no_grad():
            wanted = self._maps(real)
        losses = []
        for critic, made, true in zip(self.critics, self._maps(painted), wanted, strict=True):
            by_cell = _contest(critic, made, true)
            weights = F.adaptive_avg_pool2d(where, (by_cell.shape[2], by_cell.shape[3]))
            losses.append((by_cell * weights).mean())
        return torch.stack(losses).mean()

    def _maps(self, pixels: Tensor) -> list[Tensor]:
        """Each cell has a root mean square of 1, so that faint texture counts as strong does."""
        maps = self.encoder((pixels.contiguous(memory_format=torch.channels_last) + 1) / 2)
        return [one * (one.square().mean(1, keepdim=True) + 1e-4).rsqrt() for one in maps]


def _contest(critic: nn.Module, made: Tensor, true: Tensor) -> Tensor:
    """One loss for both players: each one's term is cut off from the other's weights."""
    held = {name: one.detach() for name, one in critic.named_parameters()}
    fooling = F.softplus(-functional_call(critic, held, made))
    return fooling + F.softplus(critic(made.detach())) + F.softplus(-critic(true))
