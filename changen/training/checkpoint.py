"""All that a run needs to go on, in one safetensors file.

No random state is stored: data order and noise are functions of the seed and the step.
"""

import json
import shutil
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import torch
from pydantic import BaseModel, NonNegativeInt
from safetensors import SafetensorError, safe_open
from safetensors.torch import load_file, save_file
from torch import nn
from torch.optim import Optimizer

from changen.common.errors import ChangenError, require, require_known_format
from changen.common.files.full_disk import MAKE_ROOM
from changen.common.files.storage import OWN_PARTIAL, atomic_path, checked

CHECKPOINT_NAME = "checkpoint.safetensors"
CHECKPOINT_FORMAT = 1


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
    record = folder / "training.json"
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
