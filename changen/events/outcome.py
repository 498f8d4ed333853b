"""What an event leaves behind."""

from dataclasses import dataclass

import numpy as np

from changen.common.tiles import IGNORE, Mask


@dataclass(frozen=True, eq=False)
class Outcome:
    mask: Mask  # the condition of the next date
    change: Mask  # 0 unchanged, 1 changed, 255 ignore
    created: int = 0
    removed: int = 0
    edited: int = 0


def change_between(before: Mask, after: Mask) -> Mask:
    return np.where(before == IGNORE, IGNORE, after != before).astype(np.uint8)
