"""Several trained decoders over one frozen backbone, which takes most of the time."""

from typing import cast

from torch import Tensor, nn

from changen.detectors.networks.network import ChangeNetwork, Logits, mean_logits


class Ensemble(ChangeNetwork):
    """Takes the members over, keeps the first one's backbone, and averages their logits."""

    def __init__(self, members: list[ChangeNetwork]) -> None:
        super().__init__(members[0].backbone, 0, 0)
        for member in members:
            del member.backbone
        self.members = nn.ModuleList(members)

    def decode(self, maps: list[Tensor]) -> Logits:
        return mean_logits([cast(ChangeNetwork, one).decode(maps) for one in self.members])
