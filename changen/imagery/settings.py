"""Settings that say what to read, shared by every command that takes a source."""

from dataclasses import dataclass
from pathlib import Path

from changen.config import Choice
from changen.errors import require, require_choice


@dataclass(frozen=True, kw_only=True)
class SourceSettings:
    source: str
    root: Path | None = None
    classes: str | None = None
    rescale: float = 1.0
    # For sources without labels. What is left out follows the model.
    segmenter: Choice | None = None
    checkpoint: str | None = None
    points_per_side: int | None = None
    sam_masks: Choice | None = None
    sam_block: int | None = None
    sam_quality: float | None = None
    sam_stability: float | None = None
    cache_dir: Path | None = None

    def __post_init__(self) -> None:
        require(1 / 8 <= self.rescale <= 8, f"rescale must be from 0.125 to 8, not {self.rescale}.")
        if self.segmenter is not None:
            require_choice("segmenter", self.segmenter, ("student", "sam", "regions"))
        if self.points_per_side is not None:
            require(1 <= self.points_per_side <= 128, "points_per_side must be from 1 to 128.")
