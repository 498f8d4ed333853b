"""What is published with a set: its sizes, and nothing of its maker's folders."""

import os
import re
from functools import cache
from pathlib import Path
from typing import Any

from changen.common.files.storage import write_json

START = r"""(?<![^\s'"(,:])"""  # of a path within a sentence
FOLDERS_IN_TEXT = re.compile(START + r"(?:[A-Za-z]:)?[/\\](?:[^\s/\\]+[/\\])+")
SIZES_NAME = "sizes.json"


def without_folders(value: Any) -> Any:
    """Each path in it that leads out of the working folder is cut to its last name."""
    if isinstance(value, dict):
        return {key: without_folders(one) for key, one in value.items()}
    if isinstance(value, list | tuple):
        return [without_folders(one) for one in value]
    return Path(value).name if isinstance(value, str) and _leads_out(value) else value


def reason_without_folders(reason: str, root: Path | None) -> str:
    """Files are named from the source's `root`, and any others by their last name."""
    for spelling in _spellings(root) if root else ():
        reason = re.sub(START + re.escape(spelling + os.sep), "", reason)
    return FOLDERS_IN_TEXT.sub("", reason)


@cache
def _spellings(root: Path) -> list[str]:
    found = {str(one) for one in (root, root.absolute(), root.resolve())}
    return sorted(filter(_leads_out, found), key=len, reverse=True)


def _leads_out(text: str) -> bool:
    return os.path.isabs(text) or text.startswith("~") or ".." in Path(text).parts


def write_sizes(folder: Path, entries: list[dict[str, Any]]) -> None:
    """As open_clip reads it."""
    write_json(folder / SIZES_NAME, {entry["name"]: entry["count"] for entry in entries})
