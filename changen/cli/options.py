"""Flags that several commands share.

Flags arrive as text, or `None` if absent. `changen.config` reads them by the same rules as a
config file, and the settings' dataclasses hold the defaults.
"""

from dataclasses import fields
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

if TYPE_CHECKING:
    from changen.detectors.settings import SweepSettings

Text = str | None


def option(metavar: str, help_text: str) -> Any:
    return typer.Option(metavar=metavar, help=help_text, show_default=False)


Source = Annotated[
    Text,
    option(
        "KIND|DIR",
        "A folder of imagery, or a kind: fmow, xview2, openearthmap, spacenet, shards; "
        "for synth, also layouts.",
    ),
]
Root = Annotated[Text, option("DIR", "Where a KIND lies. Default: $CHANGEN_DATA/KIND.")]
Classes = Annotated[
    Text, option("NAMES|FILE", "Class names in order of id, a class file, openearthmap or dubai.")
]
Rescale = Annotated[Text, option("FACTOR", "Resize on reading: 0.5 turns 0.3 m pixels to 0.6 m.")]
Segmenter = Annotated[
    Text,
    option("student|sam|regions", "Use contours from this segmenter, and set any labels aside."),
]
Checkpoint = Annotated[Text, option("HUB_ID|DIR|FILE", "The weights of SAM or SAM 2.")]
SamMasks = Annotated[Text, option("objects|stock", "Whole objects, or the makers' generator.")]
SamBlock = Annotated[Text, option("PX", "The side of the squares that SAM is given.")]
SamFilter = Annotated[Text, option("SCORE", "The least that a mask must have.")]
PointsPerSide = Annotated[Text, option("N", "The side of SAM's grid of prompts. Default: 32.")]
CacheDir = Annotated[
    Text, option("DIR", "Where segmentations are kept. Default: $CHANGEN_CACHE, ~/.cache/changen.")
]
Part = Annotated[Text, option("I/N", "Do part I of N, from 0. Parts run in any order.")]
Seed = Annotated[Text, option("S", "Default: 0.")]
Device = Annotated[Text, option("NAME", "cpu, cuda, cuda:1, mps. Default: the best at hand.")]
Precision = Annotated[Text, option("fp32|bf16|fp16", "Default: bf16 where the hardware has it.")]
Attention = Annotated[Text, option("torch|xformers", "Default: torch.")]
Accumulation = Annotated[Text, option("N", "Micro-batches in a step. Default: 1.")]
Detector = Annotated[
    str, option("DIR|anychange|cva", "A folder from train-detector, or a method without training.")
]
Encoder = Annotated[
    Text, option("NAME", "For anychange and cva: a timm model, dinov2-small or sam.")
]
EncoderWeights = Annotated[Text, option("pretrained|random|FILE", "Default: from the hub.")]
PromptsPerSide = Annotated[Text, option("N", "The side of SAM's grid of prompts. Default: 64.")]
Angle = Annotated[
    Text, option("DEGREES", "AnyChange keeps masks whose embedding turns so far. Default: Otsu's.")
]
TopK = Annotated[Text, option("K", "AnyChange keeps a scene's K most changed masks.")]
PointAngle = Annotated[
    Text, option("DEGREES", "How unlike the clicked objects a change may be. Default: Otsu's.")
]
Tile = Annotated[int | None, option("PX", "The side of a window. Default: the detector's.")]
Overlap = Annotated[int | None, option("PX", "Between windows. Default: the detector's.")]
Views = Annotated[
    int | None, option("1|2|4", "Mirrored views of a window to average. Default: the detector's.")
]
Config = Annotated[Path | None, option("FILE", "YAML with these settings. Flags override it.")]


def flags(context: typer.Context, *others: str) -> dict[str, Any]:
    """The command's flags that are settings."""
    return {
        name: value for name, value in context.params.items() if name not in ("config", *others)
    }


def sweep_settings(context: typer.Context) -> "SweepSettings":
    from changen.config import gather
    from changen.detectors.settings import SweepSettings

    given = {field.name: context.params.get(field.name) for field in fields(SweepSettings)}
    return SweepSettings(**gather(SweepSettings, None, given))
