"""A light detector for change of every kind, which is told how unlike the dates' features are."""

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from changen.detectors.encoders.backbone import Backbone
from changen.detectors.networks.network import ChangeNetwork, Logits, by_date, change_head, halves

DROPOUT, LIKENESSES = 0.2, 3
USUAL_LIKENESS, LIKENESS_GAIN = 0.5, 4


class Contrast(ChangeNetwork):
    """Swapping the dates leaves `change` as is.

    A head that first narrows each date's features keeps only what its few training scenes differ
    in. The angles between the whole features also tell of ground that it has never seen.
    """

    usual_width = 64

    def __init__(self, backbone: Backbone, width: int, class_channels: int) -> None:
        super().__init__(backbone, width, class_channels)
        finest, fine, cells = backbone.widths[:3]
        narrow = max(8, width // 4)
        self.coarse = nn.Sequential(
            nn.Dropout(DROPOUT), nn.Conv2d(cells, width, 1), nn.GELU(), nn.Conv2d(width, width, 1)
        )
        self.mixer = nn.Sequential(
            *(nn.Conv2d(2 * width + LIKENESSES, width, 1), nn.GELU()),
            *(nn.Conv2d(width, width, 3, padding=1), nn.GELU(), nn.Conv2d(width, narrow, 1)),
        )
        self.laterals = nn.ModuleList(nn.Conv2d(one, narrow, 1) for one in (finest, fine, width))
        self.detail = nn.Conv2d(narrow, narrow, 3, padding=1)
        self.edges = nn.Sequential(
            *(nn.Conv2d(3 * narrow, narrow, 1), nn.GELU()),
            *(nn.Conv2d(narrow, narrow, 3, padding=1), nn.GELU()),
        )
        self.change_head = change_head(narrow)
        self.class_head = nn.Conv2d(narrow, class_channels, 1) if class_channels else None

    def decode(self, maps: list[Tensor]) -> Logits:
        finest, fine, cells = maps[:3]
        coarse = self.coarse(cells)
        mixed = self.mixer(torch.cat([*_either_way(coarse), likenesses(cells).to(coarse)], 1))
        detail = self.laterals[1](fine) + _enlarged(self.laterals[2](F.gelu(coarse)), 2)
        detail = self.laterals[0](finest) + _enlarged(detail, 2)
        detail = detail + self.detail(F.gelu(detail))
        mixed = _enlarged(mixed, 4)
        change = self.change_head(mixed + self.edges(torch.cat([*_either_way(detail), mixed], 1)))
        return Logits(change, None if self.class_head is None else by_date(self.class_head(detail)))


@torch.no_grad()
def likenesses(cells: Tensor) -> Tensor:
    """The cosines of the two dates' cells: as they are, less their date's mean, and smoothed.

    The mean holds what the whole date shares, such as its season and its sensor.
    """
    cells = cells.float()
    views = cells, cells - cells.mean((2, 3), keepdim=True), F.avg_pool2d(cells, 3, 1, 1)
    cosines = [
        F.cosine_similarity(first, second) for first, second in (halves(one) for one in views)
    ]
    return LIKENESS_GAIN * (torch.stack(cosines, 1) - USUAL_LIKENESS)


def _either_way(features: Tensor) -> tuple[Tensor, Tensor]:
    first, second = halves(features)
    return (first - second).abs(), first + second


def _enlarged(features: Tensor, factor: float) -> Tensor:
    return F.interpolate(features, scale_factor=float(factor), mode="bilinear")
