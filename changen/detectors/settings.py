"""Which detector `eval`, `detect` and `pseudo-label` run, and how."""

import warnings
from pathlib import Path
from typing import Any, Literal, Self

from pydantic import model_validator

from changen.common.errors import require
from changen.common.processes.ranks import own_share, part_setting
from changen.common.settings import (
    FIRST_RUN,
    NEEDED,
    LowerCase,
    Precision,
    Settings,
    device_setting,
    flag,
    precision_setting,
    setting,
)
from changen.imagery.settings import Bands, bands_setting, gsd_setting
from changen.segmenters.sam.checkpoints import names_a_sam

ANYCHANGE, CVA = "anychange", "cva"
READING, ANSWERS, CITY = "Reading the images", "Footprints, zones and figures", "Folders of tiles"
WINDOWS, FEATURES, SELECTION = "Windows", "For anychange and cva", "For anychange"


# The name of the flag is also that of a method which every class of settings inherits from ABCMeta.
warnings.filterwarnings("ignore", 'Field name "register"', UserWarning)


def _pixel_size_setting() -> Any:
    text = "How much ground a pixel covers, in images that are not georeferenced."
    return setting(None, text, READING, metavar="METRES", above=0)


def _register_setting(default: str) -> Any:
    text = "Measure how far the later date is offset, and move it onto the earlier."
    return setting(default, text, READING)


def _clouds_setting(date: str) -> Any:
    text = f"The {date} date's clouds: a mask or polygons. By default they are told by their look."
    return setting(None, text, READING, metavar="FILE|DIR|off")


def _angle_setting(text: str) -> Any:
    text = f"{text} By default Otsu's method decides."
    return setting(None, text, SELECTION, metavar="DEGREES", least=0, most=180)


def _answer_setting(default: Any, text: str, metavar: str = "", group: str = ANSWERS) -> Any:
    """A city's blocks do not depend on it."""
    return setting(default, text, group, metavar=metavar, recorded=False)


class MappingSettings(Settings):
    detector: str = setting(
        NEEDED,
        "A bundled detector, a folder from train-detector, a hub id, or a method that needs no "
        "training.",
        metavar="buildings|DIR|HUB_ID|anychange|cva",
    )
    bands: Bands = bands_setting(READING)
    tile: int | None = setting(
        None, "The side of a window. By default the detector's.", WINDOWS, metavar="PX"
    )
    overlap: int | None = setting(
        None, "How far windows overlap. By default the detector's.", WINDOWS, metavar="PX"
    )
    views: int | None = setting(
        None,
        "Mirrored views of a window to average. By default the detector's.",
        WINDOWS,
        metavar="1|2|4",
    )
    sure_pixels: int | None = setting(
        None,
        "Drop a changed area that has fewer pixels of high probability. By default the detector's.",
        WINDOWS,
        least=0,
    )
    encoder: str | None = setting(
        None,
        "Whose features are compared: a timm model, dinov2-small, or sam.",
        FEATURES,
        metavar="NAME",
    )
    encoder_weights: str | None = setting(
        None, "By default they come from the hub.", FEATURES, metavar="pretrained|random|FILE"
    )
    checkpoint: str | None = setting(
        None, "The weights of SAM or SAM 2.", FEATURES, metavar="HUB_ID|DIR|FILE"
    )
    points_per_side: int | None = setting(
        None, "The side of SAM's grid of prompts. By default 64.", SELECTION, least=1, most=128
    )
    angle: float | None = _angle_setting("Keep the masks whose features turn this far.")
    top_k: int | None = setting(None, "Keep a scene's most changed masks.", SELECTION, above=0)
    point_angle: float | None = _angle_setting("How unlike the clicked objects a change may be.")
    device: LowerCase = device_setting()
    precision: Precision = precision_setting(" On a CPU it also takes int8.")

    @model_validator(mode="after")
    def _check(self) -> Self:
        for name, declared in self.declarations().items():
            methods = {SELECTION: [ANYCHANGE], FEATURES: [ANYCHANGE, CVA]}.get(declared.group)
            if methods and getattr(self, name) != declared.default:
                require(
                    self.method in methods,
                    f"{flag(name)} goes with --detector {' or '.join(methods)}.",
                )
        for name in ("views", "sure_pixels"):
            given = getattr(self, name) is not None
            require(not (given and self.method), f"{flag(name)} goes with a trained detector.")
        require(self.angle is None or self.top_k is None, "Give --angle or --top-k, not both.")
        require(
            self.points_per_side is None or self.uses_sam,
            "--points-per-side goes with --checkpoint or --encoder sam.",
        )
        return self

    @property
    def encodes_with_sam(self) -> bool:
        if self.encoder is None:
            return self.checkpoint is not None
        return self.encoder.lower() == "sam" or names_a_sam(self.encoder)

    @property
    def uses_sam(self) -> bool:
        return self.checkpoint is not None or self.encodes_with_sam

    @property
    def sam_name(self) -> str | None:
        """The checkpoint, by whichever flag it is given; `None` for the default."""
        if self.checkpoint or not self.encodes_with_sam:
            return self.checkpoint
        if names_a_sam(self.encoder or ""):
            return self.encoder
        return None if self.encoder_weights == "pretrained" else self.encoder_weights

    @property
    def method(self) -> str | None:
        """Of those that need no training. A folder of such a name is given as `./cva`."""
        return self.detector.lower() if self.detector.lower() in (ANYCHANGE, CVA) else None


class DetectSettings(MappingSettings):
    detector: str = MappingSettings.redeclared("detector", "buildings")
    before: Any = setting(
        NEEDED,
        "The earlier image, or a folder of its tiles. In Python, also an array.",
        metavar="BEFORE",
        positional=True,
        recorded=False,
    )
    after: Any = setting(
        NEEDED, "The later image.", metavar="AFTER", positional=True, recorded=False
    )
    out: Path | None = _answer_setting(
        None,
        "The change: a map as .tif or .png, or polygons as .geojson or .gpkg.",
        group=FIRST_RUN,
    )
    probability: Path | None = _answer_setting(
        None, "Also write each pixel's score, from 0 to 1, as a GeoTIFF.", group=FIRST_RUN
    )
    report: Path | None = _answer_setting(
        None,
        "Write a page with the figures, and a map on which to check each change.",
        group=FIRST_RUN,
    )
    review: Path | None = _answer_setting(
        None, "Correct all results by the verdicts that a report's page has saved.", group=FIRST_RUN
    )
    footprints: Path | None = _answer_setting(
        None, "Tell which of these buildings still stand, and add those that they lack."
    )
    footprints_layer: str | None = _answer_setting(None, "Where the file has several.", "NAME")
    zones: Path | None = _answer_setting(None, "Give totals for each of these polygons.")
    zones_layer: str | None = _answer_setting(None, "Where the file has several.", "NAME")
    zone_field: str | None = _answer_setting(
        None, "The attribute that names a zone. By default it is guessed.", "NAME"
    )
    outlines: Literal["tidy", "pixels"] = _answer_setting(
        "tidy", "Part buildings that touch and square their outlines, or follow the map's pixels."
    )
    count: bool = _answer_setting(
        False, "Count the changed areas even of a detector without classes, as --json does."
    )
    bands_before: Bands = setting(None, "The earlier date's own --bands.", READING, metavar="R,G,B")
    bands_after: Bands = setting(None, "The later date's own --bands.", READING, metavar="R,G,B")
    clouds_before: Path | None = _clouds_setting("earlier")
    clouds_after: Path | None = _clouds_setting("later")
    gsd: float | None = gsd_setting(READING)
    pixel_size: float | None = _pixel_size_setting()
    register: Literal["auto", "off"] = _register_setting("auto")
    part: str | None = part_setting(CITY)
    block: int = setting(
        2048,
        "The side of the blocks that are registered, stored and shared out.",
        CITY,
        metavar="PX",
        least=64,
        most=16_384,
    )
    point: list[Any] | None = setting(
        None,
        "Keep only changes like the object at this pixel. Repeat it for more.",
        SELECTION,
        metavar="X,Y[,before]",
    )

    @model_validator(mode="after")
    def _check_points(self) -> Self:
        require(bool(self.point) or self.point_angle is None, "--point-angle goes with --point.")
        needs = {"footprints_layer": "footprints", "zones_layer": "zones", "zone_field": "zones"}
        for name, needed in needs.items():
            holds = getattr(self, needed) or not getattr(self, name)
            require(bool(holds), f"{flag(name)} goes with {flag(needed)}.")
        if self.part:
            own_share(self.part)
        return self


class EvalSettings(MappingSettings):
    data: Path = setting(
        NEEDED, "Labelled real pairs, such as LEVIR-CD, WHU-CD, S2Looking or SECOND.", metavar="DIR"
    )
    split: tuple[str, ...] | None = setting(
        None, "One or more of train, val, test and all. By default test.", metavar="NAMES"
    )
    pixel_size: float | None = _pixel_size_setting()
    register: Literal["auto", "off"] = _register_setting("off")
    class_map: Path | None = setting(
        None, "YAML that maps the detector's classes to SECOND's.", metavar="FILE"
    )
    points: int = setting(
        0, "Click on this many of the changes that a scene's labels show.", SELECTION, least=0
    )

    @model_validator(mode="after")
    def _check_points(self) -> Self:
        require(bool(self.points) or self.point_angle is None, "--point-angle goes with --points.")
        return self


class PseudoLabelSettings(MappingSettings):
    detector: str = MappingSettings.redeclared("detector", ANYCHANGE)
    data: Path = setting(
        NEEDED, "Real pairs in A/ and B/. Any labels are not read.", metavar="DIR", recorded=False
    )
    out: Path = setting(
        NEEDED, "A new folder of pairs, for train-detector.", metavar="DIR", recorded=False
    )
    split: tuple[str, ...] | None = setting(
        None, "By default train, or all where there are none.", metavar="NAMES", recorded=False
    )


class FetchSettings(Settings):
    encoder: list[str] | None = setting(
        None,
        "Also fetch this timm model, dinov2-base, sam, or SAM by hub id. Repeat it for more.",
        metavar="NAME",
    )
