"""What a run needs to go on: its checkpoint, and `training.json`, which tells it from others."""

import json
import shutil
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, Literal

import torch
from pydantic import BaseModel, NonNegativeInt, PositiveInt
from safetensors import SafetensorError, safe_open
from safetensors.torch import load_file, save_file
from torch import nn
from torch.optim import Optimizer

from changen.common.errors import ChangenError, require, require_known_format
from changen.common.files.storage import (
    MAKE_ROOM,
    OWN_PARTIAL,
    atomic_path,
    checked,
    holds_files,
    read_json,
    refuse_other_settings,
    write_json,
)
from changen.common.settings import FIRST_BANDS
from changen.training.settings import LoopSettings

CHECKPOINT_NAME = "checkpoint.safetensors"
CHECKPOINT_FORMAT = 1
RECORD_NAME, RECORD_FORMAT = "training.json", 2

INIT_WEIGHTS = "init_sha256"
# What they led to is compared, and not their names.
NOTES = ("recipe", "teacher", "credits", INIT_WEIGHTS)
COOLDOWN = ("cooldown_start", "cooldown_steps")


class _Progress(BaseModel, defer_build=True):
    format_version: int
    step: NonNegativeInt
    seconds: float
    scaler: dict[str, Any] | None = None
    run: dict[str, Any] = {}


def read_progress(path: Path) -> dict[str, Any]:
    """The step and the seconds spent, from the header alone."""
    if not path.exists():
        return {"step": 0, "seconds": 0.0}
    try:
        with safe_open(path, "pt") as file:
            progress = json.loads((file.metadata() or {})["changen"])
        version = int(progress["format_version"])
    except (SafetensorError, KeyError, TypeError, ValueError) as error:
        raise ChangenError(f"{path} is damaged ({error}). {_remedy(path.parent)}") from error
    require_known_format(path, version, CHECKPOINT_FORMAT)
    return checked(_Progress, progress, path).model_dump()


def _remedy(folder: Path) -> str:
    """A run's record shows whether its command has --init."""
    record = folder / RECORD_NAME
    has_init = record.is_file() and b'"init":' in record.read_bytes()
    start = f"from this folder's model with --init {folder} and" if has_init else "with"
    return f"Restore it from a copy, or start a new run {start} another --out."


def remove_litter(folder: Path) -> None:
    """What a killed run left half-written, which can be gigabytes each time."""
    for path in (one for one in folder.glob(".*") if OWN_PARTIAL.fullmatch(one.name)):
        if path.is_dir():
            shutil.rmtree(path, ignore_errors=True)
        else:
            path.unlink(missing_ok=True)


@dataclass
class TrainingState:
    """It has no random state, as data order and noise follow from the seed and the step."""

    model: nn.Module
    average: nn.Module
    optimizer: Optimizer
    scaler: Any = None  # the gradient scaler of fp16 training
    step: int = 0
    seconds: float = 0.0
    run: dict[str, Any] = field(default_factory=dict)  # settings that tell this run from others

    def save(self, path: Path) -> None:
        tensors = {
            f"{role}/{name}": tensor
            for role, module in self._modules().items()
            for name, tensor in module.state_dict().items()
        }
        for name, parameter in self.model.named_parameters():
            for slot, tensor in self.optimizer.state.get(parameter, {}).items():
                tensors[f"optimizer/{name}/{slot}"] = tensor
        progress = {
            "format_version": CHECKPOINT_FORMAT,
            "step": self.step,
            "seconds": self.seconds,
            "run": self.run,
            "scaler": self.scaler.state_dict() if self.scaler else None,
        }
        packed = {name: tensor.contiguous() for name, tensor in tensors.items()}
        with atomic_path(path) as partial:
            try:
                partial.touch()
                usual_mode = partial.stat().st_mode
                save_file(packed, partial, {"changen": json.dumps(progress)})
                partial.chmod(usual_mode)  # safetensors makes its files private
            except (SafetensorError, OSError) as error:
                raise ChangenError(
                    f"{path} cannot be written ({error}). The last checkpoint is intact. "
                    f"{MAKE_ROOM}"
                ) from error

    def load(self, path: Path) -> None:
        progress = read_progress(path)
        foreign = f"{path} is damaged, or of another run"
        for name, value in progress["run"].items():
            require(
                self.run.get(name, value) == value,
                f"{foreign}: its {name} is {value}. {_remedy(path.parent)}",
            )
        try:
            self._restore(path, progress)
        except (SafetensorError, KeyError, RuntimeError, ValueError) as error:
            raise ChangenError(
                f"{foreign}: its weights do not fit this model. {_remedy(path.parent)}"
            ) from error

    def _restore(self, path: Path, progress: dict[str, Any]) -> None:
        self.step, self.seconds = progress["step"], progress["seconds"]
        if self.scaler and progress["scaler"]:
            self.scaler.load_state_dict(progress["scaler"])
        groups: dict[str, dict[str, Any]] = {}
        for key, tensor in load_file(path).items():
            group, name = key.rsplit("/", 1)
            groups.setdefault(group, {})[name] = tensor
        for role, module in self._modules().items():
            module.load_state_dict(groups[role])
        for name, parameter in self.model.named_parameters():
            for slot, tensor in groups.get(f"optimizer/{name}", {}).items():
                # Step counts stay on the host, where the optimiser reads them without waiting.
                # The rest takes its parameter's memory layout, which fused kernels assume.
                like = tensor if slot == "step" else parameter
                self.optimizer.state[parameter][slot] = torch.empty_like(like).copy_(tensor)

    def _modules(self) -> dict[str, nn.Module]:
        return {"model": self.model, "average": self.average}


class _Record(BaseModel, defer_build=True):
    """What a resumed run takes from its record. The rest is only compared."""

    format_version: int = 1
    bands: list[str] | None = None
    contours: dict[str, Any] | None = None
    crops_per_scene: PositiveInt | None = None
    credits: list[str] = []
    hold_out: NonNegativeInt = 0
    teacher: dict[str, str] | None = None
    recipe: str | None = None
    backbone: str = ""
    optimizer: Literal["adamw", "muon"] = "adamw"
    learning_rate: float = 0
    ema_decay: float = 0
    object_shade: float | None = 0
    change_focus: float | None = 0
    object_balance: float = 0
    yards: float = 0
    pitched_roofs: float = 0
    mosaic: PositiveInt = 1
    cooldown_start: int | None = None


def read_record(out: Path) -> dict[str, Any]:
    """Empty if no run has begun in the folder."""
    if not (path := out / RECORD_NAME).is_file():
        return {}
    record = read_json(path)
    stored = checked(_Record, record, path)
    require_known_format(path, stored.format_version, RECORD_FORMAT)
    return upgrade(record)


def upgrade(record: dict[str, Any]) -> dict[str, Any]:
    """A record of any earlier release, with what its run did about the settings that it lacks."""
    if "class_names" in record:
        record = {"hold_out": 0} | record
    if "format_version" in record:
        return record
    record = record | {"format_version": RECORD_FORMAT}
    if "class_names" in record:  # a generator, its codec or its few-step model
        if not record.pop("asks_for_bands", False) and not record.get("bands"):
            record["bands"] = list(FIRST_BANDS)
        return {"crops_per_scene": 1} | record
    if "arch" in record:  # a detector; any pairs of two encoders were then taken for houses
        recipe = "buildings" if "+" in record["backbone"] else "single-encoder"
        return {"recipe": recipe, "object_shade": 0.0, "change_focus": 0.0} | record
    if "steps_a_round" in record:  # an orderer
        return {"standardises": False} | record
    return record


def check_folder(out: Path, settings: LoopSettings, data: dict[str, Any]) -> int:
    """Refuses a folder that holds anything but this run. Returns the steps done."""
    if not (out / RECORD_NAME).is_file():
        require(
            not holds_files(out),
            f"{out} is not empty, and holds no training run. Choose another --out.",
        )
        return 0
    step = read_progress(out / CHECKPOINT_NAME)["step"]
    stored = settings.recorded_defaults() | read_record(out)
    wanted = {key: one for key, one in _identity(settings, data).items() if key not in NOTES}
    starts = (stored.get("cooldown_start"), settings.cooldown_start)
    if all(start is None or start >= step for start in starts):
        # A cooldown that still lies ahead may be planned anew.
        wanted = {key: value for key, value in wanted.items() if key not in COOLDOWN}
    refuse_other_settings(out, stored, wanted)
    return step


def record_run(out: Path, settings: LoopSettings, data: dict[str, Any]) -> None:
    out.mkdir(parents=True, exist_ok=True)
    write_json(out / RECORD_NAME, _identity(settings, data))


def _identity(settings: LoopSettings, data: dict[str, Any]) -> dict[str, Any]:
    return {"format_version": RECORD_FORMAT} | settings.record() | data
