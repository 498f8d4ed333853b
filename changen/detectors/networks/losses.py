"""Cross-entropy plus Dice, with 255 ignored."""

import torch
import torch.distributed.nn.functional as distributed
import torch.nn.functional as F
from torch import Tensor

from changen.common.tiles import IGNORE


def segmentation_loss(logits: Tensor, labels: Tensor) -> Tensor:
    """Logits of (batch, channels, height, width). One channel stands for two classes."""
    valid, channels = (labels != IGNORE)[:, None], logits.shape[1]
    if channels == 1:
        truth = (labels == 1)[:, None].float()
        entropy = F.binary_cross_entropy_with_logits(logits, truth, reduction="none")
        probabilities = logits.sigmoid()
    else:
        ids = torch.arange(channels, device=labels.device)
        truth = (labels[:, None] == ids[:, None, None]).float()
        entropy = -(logits.log_softmax(1) * truth).sum(1, keepdim=True)
        probabilities = logits.softmax(1)
    mean_entropy = (entropy * valid).sum() / valid.sum().clamp(min=1)
    return mean_entropy + dice_loss(probabilities * valid, truth)


def dice_loss(probabilities: Tensor, truth: Tensor) -> Tensor:
    """1 - (TP + 1) / (TP + FN/2 + FP/2 + 1) a class, from soft counts over the batch and ranks."""
    counts = torch.stack([probabilities * truth, (probabilities + truth) / 2]).sum(dim=(1, 3, 4))
    if torch.distributed.is_available() and torch.distributed.is_initialized():
        counts = distributed.all_reduce(counts)
    return (1 - (counts[0] + 1) / (counts[1] + 1)).mean()
