"""Finds a pipeline of diffusers that is not ours, and tells its files apart without loading it."""

import hashlib
import json
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from changen.common.errors import require
from changen.common.files.hub import hub_copy, is_hub_id
from changen.common.files.storage import read_json, sha256_of
from changen.generator.catalog import INDEX_NAME, bundled_names

DEFAULTS = {
    "steps": 30,
    "condition_scale": 7.5,
    "prompt": "an aerial photograph of {class}, seen from directly above",
}
# The usual weights, and not their variants such as NAME.fp16.safetensors. Nothing pickled.
FILES = ("*.json", "*.txt", "*.model", "*model.safetensors", "*model-*-of-*.safetensors")
LIBRARIES = (None, "diffusers", "transformers", "stable_diffusion")


@dataclass(frozen=True)
class PretrainedModel:
    name: str
    folder: Path
    controlnet: Path | None

    @property
    def record(self) -> dict[str, Any]:
        """Its weights, vocabularies and configurations all decide the pixels."""
        parts = [self.folder / part for part in _parts(self.folder)]
        digest = hashlib.sha256()
        for folder in [*parts, *filter(None, [self.controlnet])]:
            for path in sorted({one for pattern in FILES for one in folder.glob(pattern)}):
                digest.update(_digest_of(path).encode())
        return {"name": self.name, "fingerprint": digest.hexdigest(), "kind": "diffusers"}


def find_pretrained(name: str | None, controlnet: str | None) -> PretrainedModel | None:
    """None for a model of ours, and for what is no pipeline at all."""
    if name is None or name.lower() in bundled_names():
        return None
    folder, missing = Path(name).expanduser(), f"The model '{name}' is no folder"
    is_on_hub = not folder.exists() and is_hub_id(name)
    if is_on_hub:
        folder = hub_copy(name, [INDEX_NAME], missing)
    if not (folder / INDEX_NAME).is_file():
        return None
    if read_json(folder / INDEX_NAME).get("_class_name") in (None, "ChangenPipeline"):
        return None
    if is_on_hub:
        files = [f"{part}/{one}" for part in _parts(folder) for one in FILES]
        folder = hub_copy(name, files, missing)
    _parts(folder)
    return PretrainedModel(name, folder, _find_controlnet(controlnet) if controlnet else None)


def _parts(folder: Path) -> list[str]:
    """A part from another library would run code that the folder brings or names."""
    index = read_json(folder / INDEX_NAME)
    parts = {key: one[0] for key, one in index.items() if isinstance(one, list) and len(one) == 2}
    foreign = [
        key
        for key, library in parts.items()
        if library not in LIBRARIES or any((folder / key).glob("*.py"))
    ]
    require(
        not foreign,
        f"{folder} needs code of its own for {', '.join(foreign)}, and changen runs none.",
    )
    return sorted(key for key, library in parts.items() if library)


def _find_controlnet(name: str) -> Path:
    folder, missing = Path(name).expanduser(), f"The ControlNet '{name}' is no folder"
    if not folder.exists():
        require(is_hub_id(name), f"{missing}.")
        folder = hub_copy(name, FILES, missing)
    require(
        (folder / "config.json").is_file()
        and "ControlNet" in str(read_json(folder / "config.json").get("_class_name")),
        f"{name} is no ControlNet: it has no config.json that names one.",
    )
    return folder


def _digest_of(path: Path) -> str:
    """Of a configuration, without the paths and versions that a library notes in it."""
    if not path.name.endswith("config.json"):
        return sha256_of(path)
    noted = ("_name_or_path", "_diffusers_version", "transformers_version")
    return json.dumps(
        {key: one for key, one in read_json(path).items() if key not in noted}, sort_keys=True
    )
