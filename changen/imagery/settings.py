"""Settings that say what to read, shared by every command that takes a source."""

from pathlib import Path
from typing import Annotated, Any, Literal, Self

from pydantic import AfterValidator, model_validator

from changen.common.errors import require
from changen.common.settings import FIRST_BANDS, NEEDED, Settings, setting, share_setting

READING, CONTOURS = "Reading the source", "Sources without labels"
RESCALE_LIMITS = (0.02, 8)


def _one_or_three(bands: tuple[str, ...] | None) -> tuple[str, ...] | None:
    require(bands is None or len(bands) in (1, 3), "takes three bands, such as 4,3,2, or one.")
    return bands


Bands = Annotated[tuple[str, ...] | None, AfterValidator(_one_or_three)]


def bands_setting(group: str) -> Any:
    text = (
        "The red, green and blue bands, by number from 1 or by name. By default as the file says."
    )
    return setting(None, text, group, metavar="R,G,B")


def gsd_setting(group: str) -> Any:
    text = "Resize each georeferenced image so that a pixel covers this much ground."
    return setting(None, text, group, metavar="METRES", above=0, common=True)


def tiles_per_scene_setting(group: str) -> Any:
    text = "Cut this many samples in a row from each scene, to decode large ones less often."
    return setting(None, f"{text} By default 1.", group, least=1, most=10_000)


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
        "Class names in the order of their ids, a class file, or a known scheme: "
        "openearthmap, dubai, isprs, deepglobe or damage-grades. The last reads xView2's images "
        "from after the disaster.",
        READING,
        metavar="NAMES|FILE",
        recorded=False,
        common=True,
    )
    class_field: str | None = setting(
        None,
        "The attribute that holds each polygon's class. By default it is found by its name or "
        "values. '-' makes every polygon a building.",
        READING,
        metavar="NAME",
    )
    split: tuple[str, ...] | None = setting(
        None,
        "Use only these splits, each a folder such as tier3 or a list such as train.txt. By "
        "default all but test, val and hold; 'all' takes those too.",
        READING,
        metavar="NAMES",
        recorded=False,
        common=True,
    )
    bands: Bands = bands_setting(READING)
    gsd: float | None = gsd_setting(READING)
    rescale: float = setting(
        1.0,
        "Resize every image on reading: 0.5 turns 0.3 m pixels into 0.6 m.",
        READING,
        least=RESCALE_LIMITS[0],
        most=RESCALE_LIMITS[1],
    )
    segmenter: Literal["student", "sam", "regions"] | None = setting(
        None,
        "Outline objects with this segmenter, and set any labels aside. By default the model's, "
        "else student.",
        CONTOURS,
        recorded=False,
        common=True,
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
    sam_quality: float | None = share_setting(
        None,
        "The least IoU that SAM must predict for a mask. By default 0.6 for SAM 2, else 0.85.",
        CONTOURS,
        recorded=False,
    )
    sam_stability: float | None = share_setting(
        None,
        "The least stability of a mask. By default 0.75 for SAM 2, else 0.85.",
        CONTOURS,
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
        "Where outlines and labels are kept. By default $CHANGEN_CACHE, else ~/.cache/changen.",
        CONTOURS,
        metavar="DIR",
        recorded=False,
    )

    @model_validator(mode="after")
    def _check_scale(self) -> Self:
        require(self.gsd is None or self.rescale == 1, "Give --gsd or --rescale, not both.")
        return self

    @property
    def labels_aside(self) -> bool:
        return bool(self.segmenter)

    def resuming(self, segmenter: dict[str, Any] | None, recorded: dict[str, Any]) -> Self:
        """A run goes on with what it did where it was not told: its segmenter, and first bands."""
        took_first = recorded.get("bands") == list(FIRST_BANDS)
        return self.replace(
            segmenter=self.segmenter or (segmenter or {}).get("name"),
            bands=self.bands or (FIRST_BANDS if took_first else None),
        )


class LabellingSettings(SourceSettings):
    label_with: str | None = setting(
        None,
        "Model-label the images with this detector, such as buildings, and set any labels aside.",
        CONTOURS,
        metavar="NAME|DIR|HUB_ID",
        recorded=False,
        common=True,
    )

    @model_validator(mode="after")
    def _check_labels(self) -> Self:
        both = self.label_with and (self.segmenter or self.checkpoint or self.classes)
        require(not both, "--label-with takes the place of --segmenter and --classes. Give one.")
        return self

    @property
    def labels_aside(self) -> bool:
        return bool(self.segmenter or self.label_with)
