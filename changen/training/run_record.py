"""`training.json`: what a folder was trained with, so that only the same run resumes in it."""

from pathlib import Path
from typing import Any, Literal

from pydantic import BaseModel, PositiveInt

from changen.common.errors import require, require_known_format
from changen.common.files.storage import (
    checked,
    holds_files,
    read_json,
    refuse_other_settings,
    write_json,
)
from changen.common.settings import FIRST_BANDS
from changen.training.checkpoint import CHECKPOINT_NAME, read_progress
from changen.training.settings import LoopSettings

RECORD_NAME, RECORD_FORMAT = "training.json", 2

INIT_WEIGHTS = "init_sha256"
NOTES = ("recipe", "teacher", INIT_WEIGHTS)  # what they led to is compared, and not their names
COOLDOWN = ("cooldown_start", "cooldown_steps")


class _Record(BaseModel, defer_build=True):
    """What a resumed run takes from its record. The rest is only compared."""

    format_version: int = 1
    bands: list[str] | None = None
    contours: dict[str, Any] | None = None
    crops_per_scene: PositiveInt | None = None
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
