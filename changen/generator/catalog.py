"""Finds a model by bundled name, path or hub id, and reads its index without loading it."""

import hashlib
import json
import shlex
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from pydantic import BaseModel, Field, NonNegativeInt, PositiveInt

from changen.common.credits import BUNDLED_CREDITS, model_credits
from changen.common.errors import ChangenError, require
from changen.common.files.hub import hub_copy, is_hub_id
from changen.common.files.storage import checked, read_json, sha256_of
from changen.common.model_card import CARD_NAME
from changen.common.retired import refuse_retired_name

BUNDLED = Path(__file__).parent.parent / "models"
BUNDLED_METRES = (0.3, 0.6)  # the sides of the pixels that the bundled models have learned
INDEX_NAME = "model_index.json"
PARTS = ("transformer", "vae", "scheduler")
ALL_PARTS = (*PARTS, "fast_vae", "fast_transformer")  # a model need not have the last two
PAPER_CODEC = "stabilityai/sd-vae-ft-ema"
PAPER_SAMPLING: dict[str, Any] = {
    "steps": 50,
    "guidance_ratio": 0.5,
    "condition_scale": 1.0,
    "margin": 0,
}
FAST_STEPS, TUNING_STEPS = 7, 300
DISTILLED = ("steps", "condition_scale")  # a few-step network knows one value of each
BY_SOURCE = "auto"  # as a model's recipe: whichever suits the source


def fast_steps(usual_steps: int) -> int:
    return min(FAST_STEPS, -(-usual_steps // 2))


def few_step_index(index: Mapping[str, Any]) -> dict[str, Any]:
    """The keys that differ when a model paints with its `fast_transformer`."""
    student = dict(index["fast_student"])
    fixed = {"steps": student.pop("steps"), "condition_scale": student["condition_scale"]}
    return {"student": student, "defaults": index["defaults"] | fixed}


def suits_few_steps(index: Mapping[str, Any], given: Mapping[str, Any]) -> bool:
    """Whether it has a `fast_transformer` for these settings. Others are left to its teacher."""
    student = index["fast_student"]
    return bool(student) and all(given.get(name) in (None, student[name]) for name in DISTILLED)


def require_as_distilled(defaults: dict[str, Any], settings: dict[str, Any]) -> None:
    for name in DISTILLED:
        require(
            settings[name] == defaults[name],
            f"This few-step model was distilled for {name} {defaults[name]}, and cannot paint with "
            f"{settings[name]}. Use its teacher, or distill another.",
        )


class _Defaults(BaseModel, defer_build=True, extra="allow"):
    __pydantic_extra__: dict[str, float | bool | list[str] | None]
    steps: PositiveInt = 1
    margin: NonNegativeInt = 0


class _Index(BaseModel, defer_build=True):
    """What is read of an index before the model is loaded."""

    format_version: int = 1
    classes: list[str] = Field(min_length=1)
    segmenter: dict[str, Any] | None
    defaults: _Defaults
    training_steps: NonNegativeInt
    planned_steps: NonNegativeInt
    codec_steps: dict[str, int] | None
    student: dict[str, float] | None
    fast_student: dict[str, float] | None
    recipe: str


@dataclass(frozen=True)
class ModelEntry:
    name: str
    folder: Path
    index: dict[str, Any]

    @property
    def classes(self) -> tuple[str, ...]:
        return tuple(self.index["classes"])

    @property
    def segmenter(self) -> dict[str, Any] | None:
        return self.index["segmenter"]

    @property
    def distillation(self) -> dict[str, Any] | None:
        """For a few-step model, the steps and the condition scale of its teacher."""
        return self.index["student"]

    @property
    def defaults(self) -> dict[str, Any]:
        return PAPER_SAMPLING | self.index["defaults"]

    @property
    def recipe(self) -> str:
        return self.index["recipe"]

    @property
    def is_bundled(self) -> bool:
        return self.folder.parent == BUNDLED

    @property
    def pixel_sizes(self) -> tuple[float, float] | None:
        """The metres a pixel that it has learned, where that is known."""
        return BUNDLED_METRES if self.is_bundled else None

    @property
    def unfinished(self) -> dict[str, int] | None:
        """The steps taken and planned, if its run has not ended."""
        steps, planned = self.index["training_steps"], self.index["planned_steps"]
        codec = self.index["codec_steps"]
        if codec and codec["steps"] < codec["planned"]:
            return codec
        begun = not (steps or codec) and (self.folder / "training.json").is_file()
        return {"steps": steps, "planned": planned} if steps < planned or begun else None

    def for_fast(self, given: Mapping[str, Any]) -> "ModelEntry":
        """As it paints under `--fast`, with the `given` settings."""
        if not suits_few_steps(self.index, given):
            return self
        return replace(self, index=self.index | few_step_index(self.index))

    def credits(self) -> list[str]:
        """For the cards of the sets that it paints, and of the models that start from it."""
        if self.is_bundled:
            return list(BUNDLED_CREDITS)
        folder = self.folder
        if folder != Path(self.name).expanduser() and not (folder / CARD_NAME).is_file():
            with suppress(ChangenError):  # apart, as a cache without it must still work offline
                folder = hub_copy(self.name, [CARD_NAME], "")
        return model_credits(folder, self.index)

    def fingerprint(self) -> str:
        """Of the weights and what they mean, not of the library versions that saved them."""
        digest = hashlib.sha256(json.dumps(self.classes).encode())
        for part in ALL_PARTS:
            for path in sorted((self.folder / part).glob("*.safetensors")):
                digest.update(sha256_of(path).encode())
        return digest.hexdigest()

    def behaviour(self) -> dict[str, Any]:
        """What else decides its pixels. It is compared key by key, as later releases add keys."""
        found = {key: self.index[key] for key in ("condition_encoding", "student")}
        folders = (self.folder / part for part in ALL_PARTS)
        for path in sorted(path for folder in folders for path in folder.glob("*config.json")):
            own = {key: one for key, one in read_json(path).items() if not key.startswith("_")}
            found |= {f"{path.parent.name}.{key}": one for key, one in own.items()}
        return found


def bundled_names() -> list[str]:
    return sorted(path.parent.name for path in BUNDLED.glob(f"*/{INDEX_NAME}"))


def tuning_advice(source: str, start: str) -> str:
    flags = shlex.join(["--source", source, "--init", start, "--steps", str(TUNING_STEPS)])
    return (
        "That takes minutes, even without a GPU. Run this, with any flags that say how the source "
        "is read, and then give synth --model runs/tuned:\n"
        f"  changen train {flags} --out runs/tuned"
    )


def find_model(name: str | Path) -> ModelEntry:
    """A bare bundled name means that model; write `./NAME` for a folder of the same name."""
    folder = Path(name).expanduser()
    if isinstance(name, str) and name.lower() in bundled_names():
        name = name.lower()
        folder = BUNDLED / name
    elif not folder.exists():
        refuse_retired_name(str(name), "--model")
        folder = download_model(str(name))
    require(
        (folder / INDEX_NAME).is_file(),
        f"{name} is not a model folder: it has no {INDEX_NAME}. 'changen train' makes one, "
        "and 'changen convert' makes one from a checkpoint of the paper's authors.",
    )
    index = read_json(folder / INDEX_NAME)
    require(
        index.get("_class_name") == "ChangenPipeline" and "classes" in index,
        f"{name} holds a {index.get('_class_name')}, not a changen model.",
    )
    index = upgrade(index)
    checked(_Index, index, folder / INDEX_NAME)
    return ModelEntry(str(name), folder, index)


def upgrade(index: dict[str, Any]) -> dict[str, Any]:
    """An index of any earlier release, with what it meant by the keys that it lacks."""
    return {
        "segmenter": None,
        "condition_encoding": "one-hot",
        "defaults": {},
        "training_steps": 0,
        "planned_steps": 0,
        "student": None,
        "recipe": "paper",
        "codec_steps": None,
        "fast_student": None,
    } | index


def download_model(name: str, **hub_options: Any) -> Path:
    missing = (
        f"The model '{name}' is no folder, and not a bundled model ({', '.join(bundled_names())})"
    )
    require(is_hub_id(name), f"{missing}.")
    parts = (f"{part}/*.{kind}" for part in ALL_PARTS for kind in ("json", "safetensors"))
    return hub_copy(name, (INDEX_NAME, *parts), missing, **hub_options)
