"""`training.json`: what a folder was trained with, so that only the same run resumes in it."""

from pathlib import Path
from typing import Any

from changen.common.errors import require
from changen.common.files.storage import holds_files, read_json, refuse_other_settings, write_json
from changen.training.checkpoint import CHECKPOINT_NAME, read_progress
from changen.training.settings import LoopSettings

RECORD_NAME = "training.json"

COOLDOWN = ("cooldown_start", "cooldown_steps")


def check_folder(out: Path, settings: LoopSettings, data: dict[str, Any]) -> int:
    """Refuses a folder that holds anything but this run. Returns the steps done."""
    if not (out / RECORD_NAME).is_file():
        require(
            not holds_files(out),
            f"{out} is not empty, and holds no training run. Choose another --out.",
        )
        return 0
    step = read_progress(out / CHECKPOINT_NAME)["step"]
    stored = settings.unstated() | read_json(out / RECORD_NAME)
    wanted = _identity(settings, data)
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
    return settings.record() | data
