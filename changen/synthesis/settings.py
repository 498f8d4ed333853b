"""Settings of `changen synth`."""

import re
from collections.abc import Sequence
from itertools import chain
from pathlib import Path
from typing import Any, ClassVar, Literal, NamedTuple, Self

from pydantic import field_validator, model_validator

from changen.common.errors import ChangenError, require, require_choice
from changen.common.files.remote import Folder
from changen.common.files.typed_mix import EXAMPLE, parse_mix
from changen.common.files.typed_text import plain_name, split_list
from changen.common.processes.ranks import WorkShare, own_share, part_setting
from changen.common.settings import (
    MACHINE,
    NEEDED,
    NOTHING,
    Attention,
    LowerCase,
    attention_setting,
    device_setting,
    precision_setting,
    setting,
    share_setting,
)
from changen.imagery.settings import LabellingSettings, tiles_per_scene_setting
from changen.shards.settings import PublishingSettings
from changen.shards.upgrade import BEFORE_THEY_EXISTED
from changen.synthesis.recipes import RECIPES


class Method(NamedTuple):
    maker: str  # a class below changen.synthesis; by name, so that a run imports only its own
    has_events: bool = True  # then `maker` is a painter, and else it makes whole samples
    has_model: bool = False  # one of ours
    reads: tuple[str, ...] = ()  # without that, the settings of painting that it has a use for
    called: str = ""  # for one that --method does not name, as what is given to paint with does


PIPELINE, OWN = "pipeline", "own"
FOR_PIPELINES = ("prompt", "controlnet", "control_colours")
METHODS = {
    "diffusion": Method("painters.diffusion:DiffusionPainter", has_model=True),
    "inpaint": Method("painters.inpainting:InpaintingPainter"),
    "copy-paste": Method("baselines:CopyPaste", has_events=False),
    "pseudo-pair": Method("baselines:PseudoPairs", has_events=False),
    PIPELINE: Method(
        "painters.pretrained:PipelinePainter",
        reads=("model", "steps", "condition_scale", *FOR_PIPELINES),
        called="A pipeline of diffusers",
    ),
    OWN: Method("", called="A painter of your own"),
}
FRAMING = ("object_focus", "zoom_out")
MAX_SHARDS = 1_000_000  # their names have six digits
SAMPLES, PAINTING, EVENTS = "Samples", "Painting the later date", "Events"
DAYS, RESUMING = "How unchanged ground differs", "Many processes, and resuming"


def _share(help: str, group: str, common: bool = False) -> Any:
    """A number from 0 to 1 whose default is the recipe's."""
    return share_setting(None, help, group, default_from="recipe", common=common)


def _switch(help: str, group: str) -> Any:
    return setting(None, help, group, default_from="recipe")


def _side(help: str) -> Any:
    return setting(None, help, EVENTS, metavar="PX", least=8, most=4096, default_from="recipe")


class SynthSettings(PublishingSettings, LabellingSettings):
    """What is `None` is decided by the recipe, the model, the source or the machine."""

    recipes: ClassVar = RECIPES

    n: int = setting(
        NEEDED,
        "How many samples to make, such as 40, 15k or 1.2M.",
        metavar="COUNT",
        least=1,
        most=10**9,  # keys have nine digits
        aliases=("--count",),  # torchrun refuses --n, as it could be short for its own flags
    )
    out: Folder = setting(
        Path("shards"),
        "Where the shards go: a folder, or a URL such as s3://bucket/pairs.",
        metavar="DIR|URL",
        recorded=False,
    )
    size: int = setting(256, "The side of a sample.", metavar="PX", least=32, most=4096)
    model: str | None = setting(
        None,
        "The model that paints: one of changen's, or an inpainting pipeline of diffusers. By "
        "default the bundled one that fits the source.",
        metavar="NAME|DIR|HUB_ID",
        recorded=False,
    )
    painter: Any = setting(
        None, "A changen.Painter of your own, in place of a model.", recorded=False, has_flag=False
    )
    recipe: LowerCase | None = setting(
        None,
        "Settings that were tuned together. By default those for the source's kind of change.",
        metavar="|".join(RECIPES),
        recorded=False,
    )
    dry_run: bool = setting(
        False, "Print the plan, with its disk and time, and write nothing.", recorded=False
    )

    method: LowerCase = setting(
        "diffusion",
        "How the later date is made. All but the first are baselines.",
        SAMPLES,
        metavar="|".join(name for name, one in METHODS.items() if not one.called),
        common=True,
    )
    frames: int = setting(2, "The dates in a sample.", SAMPLES, least=2, most=1000, common=True)
    seed: int = setting(
        0, "Another seed gives other samples.", SAMPLES, least=0, most=2**63, common=True
    )
    shard_size: int = setting(1000, "The samples in a shard.", SAMPLES, least=1, most=100_000)
    image_format: Literal["png", "jpg", "webp"] = setting("png", "How dates are stored.", SAMPLES)
    tiles_per_scene: int | None = tiles_per_scene_setting(SAMPLES)
    object_focus: float | None = _share(
        "The share of tiles that are cut where their scene has most objects.", SAMPLES
    )
    zoom_out: float | None = setting(
        None,
        "A tile covers up to this many times its side of the scene. 1 keeps the scale.",
        SAMPLES,
        least=1,
        most=4,
        common=True,
        default_from="recipe",
    )

    steps: int | None = setting(
        None,
        "Denoising steps. The bundled models take 5.",
        PAINTING,
        least=1,
        most=1000,
        default_from="model",
    )
    fast: bool | None = setting(
        None,
        "Take few steps, with the model's few-step network and small codec if it has them. The "
        "bundled models do.",
        PAINTING,
        common=True,
        default_from="model",
    )
    guidance_ratio: float | None = _share(
        "The share of the steps in which unchanged ground follows the earlier date. 1 keeps that "
        "ground, and 0 paints it anew.",
        PAINTING,
        common=True,
    )
    guidance_spread: float | None = _share(
        "Each sample draws its guidance ratio from this far below to this far above.", PAINTING
    )
    condition_scale: float | None = setting(
        None,
        "Classifier-free guidance. Above 1, images keep more closely to their masks.",
        PAINTING,
        least=0,
        most=20,
        default_from="model",
    )
    prompt: str | None = setting(
        None,
        "What a pipeline of diffusers is told. {class} stands for what the hole is to show.",
        PAINTING,
        metavar="TEXT",
        default_from="model",
    )
    controlnet: str | None = setting(
        None,
        "A ControlNet for that pipeline, which is shown the mask in colours, or the contours.",
        PAINTING,
        metavar="DIR|HUB_ID",
        recorded=False,
    )
    control_colours: tuple[str, ...] | None = setting(
        None,
        "The colours that the ControlNet knows the classes by. By default those of 'preview'.",
        PAINTING,
        metavar="CLASS=#RRGGBB",
    )

    mix: Any = setting(
        None,
        f"The shares of the samples that show each change, as in {EXAMPLE}.",
        EVENTS,
        metavar="SHARES",
        common=True,
        default_from="recipe",
    )
    events: Any = setting(
        None,
        "Which events may happen; in Python, also your own. Unless the recipe names them, they "
        "are create,remove for objects, edit for land cover, and remove without labels.",
        EVENTS,
        metavar="create,remove,edit,parcel",
        common=True,
        default_from="recipe",
        recorded=False,
    )
    transitions: Path | None = setting(
        None, "The odds of each change of class, in YAML or CSV.", EVENTS, metavar="FILE"
    )
    removal_limit: float | None = _share("The largest share of a tile's objects to remove.", EVENTS)
    creation_weight: float | None = _share("Below 1, 'create' runs less often.", EVENTS)
    redevelopment: float | None = _share(
        "The share of samples in which part of a tile takes another tile's ground and objects.",
        EVENTS,
    )
    salience: float | None = setting(
        None,
        "Without labels, how strongly 'remove' prefers compact objects that stand out from their "
        "ground. 0 goes by size alone.",
        EVENTS,
        least=0,
        most=8,
        default_from="recipe",
    )
    shadow_reach: int | None = setting(
        None,
        "How far from a removed object its shadow is repainted with it. Every change also gets a "
        "rim of three tenths of this.",
        EVENTS,
        metavar="PX",
        least=0,
        most=128,
        default_from="recipe",
    )
    ground: tuple[str, ...] | None = setting(
        None,
        "What new objects may stand on: classes, 'water', 'dry' (open ground that shows no water "
        "or cloud) or 'any' (all open ground). OBJECT=GROUND holds for one class.",
        EVENTS,
        metavar="dry|any|water|OBJECT=GROUND",
        default_from="recipe",
    )
    suited_donors: bool | None = setting(
        None, "Choose donors that look like the scene.", EVENTS, default_from="recipe"
    )
    suited_sites: bool | None = setting(
        None,
        "Give new objects the size of the tile's own, turn them along its streets, and keep them "
        "off its roads.",
        EVENTS,
        default_from="recipe",
    )
    estates: float | None = _share(
        "The share of samples in which a drawn street of houses is built, where there is room.",
        EVENTS,
    )
    doubt_labels: bool | None = _switch(
        "Keep objects out of events where the image does not show their outline.", EVENTS
    )
    unchanged_share: float | None = _share(
        "The share of samples without any event.", EVENTS, common=True
    )
    changed_share: float | None = _share(
        "The mean share of a tile that parcels change. By default it gets a few.",
        EVENTS,
    )
    smallest_parcel: int | None = _side("The shortest side that a parcel is drawn with.")
    largest_parcel: int | None = _side("The longest side that a parcel is drawn with.")
    donor_guidance: float | None = _share(
        "The share of parcels that keep to their donor's pixels. The others are painted from the "
        "mask alone.",
        EVENTS,
    )
    donor_noise: float | None = _share(
        "How much noise a donor's pixels get, from which the model paints them anew. 0 keeps them.",
        EVENTS,
    )

    revisits: bool | None = _switch(
        "Where the source has several dates of a place, take a real one for the other date.", DAYS
    )
    another_day: float | None = _share(
        "The share of samples without a revisit whose painted date has another light, season and "
        "sensor.",
        DAYS,
        common=True,
    )
    either_date: bool | None = _switch(
        "Let the painted date come first in half of the samples, if the events allow it.", DAYS
    )
    repainting: float | None = _share(
        "How often unchanged ground and objects are painted anew, so that paint does not mean "
        "change.",
        DAYS,
    )

    batch_size: int | None = setting(
        None,
        "Images painted at once. By default it suits the device and --size.",
        MACHINE,
        least=1,
        most=4096,
        recorded=False,
    )
    device: LowerCase = device_setting()
    precision: Literal["auto", "fp32", "tf32", "bf16", "fp16"] = precision_setting()
    attention: Attention = attention_setting()
    compile: bool = setting(
        False, "Use torch.compile, which pays on long runs.", MACHINE, recorded=False
    )
    workers: int | None = setting(
        None,
        "Processes that read, simulate and encode. By default one for each core, up to 32, or 1 "
        "if the model paints on those cores.",
        MACHINE,
        least=1,
        most=256,
        recorded=False,
    )

    part: str | None = part_setting(RESUMING)
    missing: Literal["auto", "keep", "rebuild"] = setting(
        "auto",
        "What to do about finished shards that are not in the folder. 'auto' takes them as moved "
        "away while the set is unfinished, and makes them again after that.",
        RESUMING,
        recorded=False,
    )
    rebuild: tuple[str, ...] | None = setting(
        None, "Make these shards again, and no others.", RESUMING, metavar="3,17", recorded=False
    )
    allow_unfinished: bool = setting(
        False, "Use a model whose training has not reached its last step.", RESUMING, recorded=False
    )
    skip_space_check: bool = setting(
        False, "Start even if the disk seems too small.", RESUMING, recorded=False
    )

    @field_validator("events")
    @classmethod
    def _as_list(cls, events: Any) -> tuple[Any, ...] | None:
        """Names as people type them, among any objects."""
        if events is None or (isinstance(events, str) and events.strip().lower() in NOTHING):
            return None
        listed = events if isinstance(events, list | tuple | set) else [events]
        parts = (split_list(one.lower()) if isinstance(one, str) else [one] for one in listed)
        return tuple(chain.from_iterable(parts))

    @field_validator("mix")
    @classmethod
    def _as_shares(cls, mix: Any) -> dict[str, float] | None:
        is_unset = mix is None or (isinstance(mix, str) and mix.strip().lower() in NOTHING)
        return None if is_unset else parse_mix(mix)

    @field_validator("painter")
    @classmethod
    def _is_painter(cls, painter: Any) -> Any:
        if painter is not None:
            from changen.synthesis.painters.painter import Painter  # it brings NumPy

            require(isinstance(painter, Painter), "takes an instance of changen.Painter.")
            name, size = getattr(painter, "name", None), painter.batch_size
            require(isinstance(name, str) and bool(name), "it needs a name, such as name = 'mine'.")
            require(isinstance(size, int) and size > 0, "its batch_size must be 1 or more.")
        return painter

    @model_validator(mode="after")
    def _check(self) -> Self:
        require_choice(
            "method", self.method, (name for name, one in METHODS.items() if not one.called)
        )
        require(
            self.painter is None or (self.model is None and self.way.has_model),
            "A painter takes the place of the model and the method. Leave those out.",
        )
        if self.recipe is not None:
            require_choice("recipe", self.recipe, RECIPES)
        require(
            self.n <= MAX_SHARDS * self.shard_size,
            f"That would be more than {MAX_SHARDS:,} shards. Raise --shard-size.",
        )
        own_share(self.part)
        require(
            all(re.fullmatch(r"\d{1,6}(\.tar)?", name) for name in self.rebuild or ()),
            "--rebuild takes shard numbers, such as 3,17.",
        )
        return self

    @classmethod
    def recorded_defaults(cls) -> dict[str, Any]:
        return super().recorded_defaults() | BEFORE_THEY_EXISTED

    @property
    def way(self) -> Method:
        return METHODS[self.method]

    def has_use_for(self, name: str) -> bool:
        """Whether the run's method reads the setting."""
        if not self.way.has_events:
            return name in FRAMING
        if self.way.has_model:
            return True
        is_of_painting = name == "model" or self.declarations()[name].group == PAINTING
        return not is_of_painting or name in self.way.reads

    @property
    def way_in_words(self) -> str:
        return self.way.called or f"--method {self.method}"

    def colours_of(self, classes: Sequence[str]) -> dict[int, tuple[int, ...]]:
        """Those of --control-colours, by class id."""
        colours = {}
        for entry in self.control_colours or ():
            found = re.fullmatch(r"(.+?) *[=:] *#?([0-9a-f]{6})", entry)
            if not found:
                raise ChangenError(f"--control-colours: write '{entry}' as in building=#b47878.")
            require_choice("class in --control-colours:", plain_name(found[1]), classes)
            colours[classes.index(plain_name(found[1]))] = tuple(bytes.fromhex(found[2]))
        return colours

    @property
    def unused_by_method(self) -> list[str]:
        """The settings of models and events that were given, and that the method does not read."""
        declared = self.declarations()
        names = [
            "model",
            *(one for one in declared if declared[one].group in (PAINTING, EVENTS, DAYS)),
        ]
        return [
            one for one in names if getattr(self, one) is not None and not self.has_use_for(one)
        ]

    @property
    def share(self) -> WorkShare:
        return own_share(self.part)

    @property
    def own_device(self) -> str:
        return self.share.device(self.device)

    @property
    def rebuilt(self) -> set[int]:
        return {int(name.removesuffix(".tar")) for name in self.rebuild or ()}
