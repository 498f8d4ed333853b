"""Several trained decoders over one frozen backbone, which takes most of the time."""

import torch
from torch import Tensor, nn

from changen.detectors.networks.network import ChangeNetwork, Logits


class Ensemble(ChangeNetwork):
    """Takes the members over, keeps the first one's backbone, and averages their logits."""

    def __init__(self, members: list[ChangeNetwork]) -> None:
        super().__init__(members[0].backbone, 0, 0)
        for member in members:
            del member.backbone
        self.members = nn.ModuleList(members)

    def decode(self, maps: list[Tensor]) -> Logits:
        found = [one.decode(maps) for one in self.members if isinstance(one, ChangeNetwork)]
        classes = [one.classes for one in found if one.classes is not None]
        return Logits(
            torch.stack([one.change for one in found]).mean(0),
            torch.stack(classes).mean(0) if classes else None,
        )
