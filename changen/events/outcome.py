"""What an event leaves behind."""

from dataclasses import dataclass

from changen.tiles import Mask


@dataclass(frozen=True, eq=False)
class Outcome:
    mask: Mask  # the condition of the next date
    change: Mask  # 0 unchanged, 1 changed, 255 ignore
    created: int = 0
    removed: int = 0
    edited: int = 0
