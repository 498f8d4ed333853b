"""Finds a model by bundled name, path or hub id, and reads its index without loading it."""

import hashlib
import json
import re
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from changen.common.errors import ChangenError, require
from changen.common.files.storage import read_json, sha256_of

BUNDLED = Path(__file__).parent.parent / "models"
INDEX_NAME = "model_index.json"
PARTS = ("transformer", "vae", "scheduler")
ALL_PARTS = (*PARTS, "fast_vae")  # a model need not have the last
PAPER_CODEC = "stabilityai/sd-vae-ft-ema"
PAPER_SAMPLING: dict[str, Any] = {
    "steps": 50,
    "guidance_ratio": 0.5,
    "condition_scale": 1.0,
    "margin": 0,
}
FAST_STEPS = 7


def fast_steps(usual_steps: int) -> int:
    return min(FAST_STEPS, -(-usual_steps // 2))


def require_as_distilled(defaults: dict[str, Any], settings: dict[str, Any]) -> None:
    for name in ("steps", "condition_scale"):
        require(
            settings[name] == defaults[name],
            f"This student was distilled for {name} {defaults[name]}, and cannot paint with "
            f"{settings[name]}. Use its teacher, or distill another.",
        )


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
        return self.index.get("segmenter")

    @property
    def student(self) -> dict[str, Any] | None:
        """If it is distilled: the steps and the condition scale of the teacher that it imitates."""
        return self.index.get("student")

    @property
    def defaults(self) -> dict[str, Any]:
        return PAPER_SAMPLING | self.index.get("defaults", {})

    @property
    def unfinished(self) -> dict[str, int] | None:
        """The steps taken and planned, if its run has not ended.

        A folder from before `planned_steps` shows this only if its run has saved no step at all.
        """
        steps, planned = self.index.get("training_steps", 0), self.index.get("planned_steps", 0)
        begun = not steps and (self.folder / "training.json").is_file()
        return {"steps": steps, "planned": planned} if steps < planned or begun else None

    def fingerprint(self) -> str:
        """Of the weights and what they mean, not of the library versions that saved them."""
        digest = hashlib.sha256(json.dumps(self.classes).encode())
        for part in ALL_PARTS:
            for path in sorted((self.folder / part).glob("*.safetensors")):
                digest.update(sha256_of(path).encode())
        return digest.hexdigest()


def bundled_names() -> list[str]:
    """A retrained model has the plain name. Those before it are `NAME-1`, `NAME-2` and so on."""
    return sorted(path.parent.name for path in BUNDLED.glob(f"*/{INDEX_NAME}"))


def bundled_version(name: str | None, fingerprint: str | None) -> str | None:
    """The bundled model with these weights, among the versions of `name` if one is given."""
    versions = [
        one for one in bundled_names() if (name or one).lower() in (one, without_version(one))
    ]
    return next((one for one in versions if find_model(one).fingerprint() == fingerprint), None)


def without_version(name: str) -> str:
    return re.sub(r"-\d+$", "", name)


def find_model(name: str | Path) -> ModelEntry:
    """A bare bundled name means that model; write `./NAME` for a folder of the same name."""
    folder = Path(name).expanduser()
    if isinstance(name, str) and name.lower() in bundled_names():
        name = name.lower()
        folder = BUNDLED / name
    elif not folder.exists():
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
    return ModelEntry(str(name), folder, index)


def download_model(name: str, **hub_options: Any) -> Path:
    missing = (
        f"The model '{name}' is no folder, and not a bundled model ({', '.join(bundled_names())})"
    )
    # runs/typo is a mistyped path, not something to ask the hub for.
    is_hub_id = re.fullmatch(r"\w[\w.-]*/\w[\w.-]*", name) and not Path(name).parent.exists()
    require(bool(is_hub_id), f"{missing}.")
    from huggingface_hub import snapshot_download

    wanted = [
        INDEX_NAME,
        *(f"{part}/*.{kind}" for part in ALL_PARTS for kind in ("json", "safetensors")),
    ]
    try:
        return Path(snapshot_download(name, allow_patterns=wanted, **hub_options))
    except Exception as error:  # the hub client's errors share no base class
        raise ChangenError(
            f"{missing}. The Hugging Face hub does not give it: {str(error).splitlines()[0]}"
        ) from error
