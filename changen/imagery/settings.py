"""Settings that say what to read, shared by every command that takes a source."""

from pathlib import Path
from typing import Literal

from changen.common.settings import NEEDED, Settings, setting

READING, CONTOURS = "Reading the source", "Sources without labels"


class SourceSettings(Settings):
    """Most are not recorded, as a run records what they led to: files, classes and segmenter."""

    source: str = setting(
        NEEDED,
        "A folder of imagery, or a kind of data set: fmow, xview2, openearthmap, spacenet or "
        "shards. For synth, 'layouts' draws masks and needs no imagery.",
        metavar="KIND|DIR",
        recorded=False,
    )
    root: Path | None = setting(
        None,
        "Where a KIND lies. By default $CHANGEN_DATA/KIND, else data/KIND.",
        READING,
        metavar="DIR",
        recorded=False,
    )
    classes: str | None = setting(
        None,
        "Class names in the order of their ids, a class file, openearthmap or dubai.",
        READING,
        metavar="NAMES|FILE",
        recorded=False,
    )
    rescale: float = setting(
        1.0, "Resize on reading: 0.5 turns 0.3 m pixels into 0.6 m.", READING, least=0.125, most=8
    )
    segmenter: Literal["student", "sam", "regions"] | None = setting(
        None,
        "Outline objects with this segmenter, and set any labels aside. By default the model's, "
        "else student.",
        CONTOURS,
        recorded=False,
    )
    checkpoint: str | None = setting(
        None,
        "The weights of SAM or SAM 2. By default facebook/sam2.1-hiera-tiny.",
        CONTOURS,
        metavar="HUB_ID|DIR|FILE",
        recorded=False,
    )
    points_per_side: int | None = setting(
        None,
        "The side of SAM's grid of prompts. By default 32.",
        CONTOURS,
        least=1,
        most=128,
        recorded=False,
    )
    sam_block: int | None = setting(
        None,
        "The side of the squares that SAM is given. Smaller ones show it smaller objects. By "
        "default 512.",
        CONTOURS,
        metavar="PX",
        least=64,
        most=2048,
        recorded=False,
    )
    sam_quality: float | None = setting(
        None,
        "The least IoU that SAM must predict for a mask. By default 0.6 for SAM 2, else 0.85.",
        CONTOURS,
        least=0,
        most=1,
        recorded=False,
    )
    sam_stability: float | None = setting(
        None,
        "The least stability of a mask. By default 0.75 for SAM 2, else 0.85.",
        CONTOURS,
        least=0,
        most=1,
        recorded=False,
    )
    sam_masks: Literal["objects", "stock"] | None = setting(
        None,
        "Whole objects by our fast generator (the default), or segment-anything's own generator "
        "at its settings for photographs.",
        CONTOURS,
        recorded=False,
    )
    cache_dir: Path | None = setting(
        None,
        "Where segmentations are kept. By default $CHANGEN_CACHE, else ~/.cache/changen.",
        CONTOURS,
        metavar="DIR",
        recorded=False,
    )
