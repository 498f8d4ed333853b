"""What is published with a set: its card, its sizes, and nothing of its maker's folders."""

import json
import os
import re
from functools import cache
from pathlib import Path
from textwrap import indent
from typing import Any

from changen.common.files.remote import is_file, read_bytes
from changen.common.files.storage import atomic_path, write_json

START = r"""(?<![^\s'"(,:])"""  # of a path within a sentence
FOLDERS_IN_TEXT = re.compile(START + r"(?:[A-Za-z]:)?[/\\](?:[^\s/\\]+[/\\])+")
CARD_NAME, SIZES_NAME = "README.md", "sizes.json"

CARD = """\
---
task_categories: [image-segmentation]
tags: [change-detection, remote-sensing, synthetic, webdataset]
configs:
- config_name: default
  data_files:
  - split: train
    path: "*.tar"
---

# Synthetic change data

changen made these WebDataset shards by the method `{method}`. Each sample has {frames} dates of
{size} px. The changes are simulated: they did not happen in the places shown. The licence of the
source imagery applies.

| Member | Contents |
|---|---|
| `tK.{image_format}` | Date K, from 1 |
| `tK_mask.png` | Its mask. 255 is ignore |
| `change.png` | From date 1 to 2: 0 unchanged, 1 changed, 255 ignore. `changeK.png`: to date K |
| `json` | The index, the source file and window, and the event counts |

Mask values, from 0:

{classes}

`manifest.json` holds the settings and checksums, and `sizes.json` each shard's count.
"""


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


def write_card(folder: Path, description: dict[str, Any], new_set: bool) -> None:
    """Its owner may have edited it, so it is replaced only if it is of a set that is gone."""
    path = folder / CARD_NAME
    if not is_file(path) or (new_set and _is_unedited(path)):
        classes = indent(json.dumps(description["classes"]), "    ")
        with atomic_path(path) as partial:
            partial.write_text(CARD.format(classes=classes, **description["settings"]), "utf-8")


def _is_unedited(card: Path) -> bool:
    pattern = ".+".join(map(re.escape, re.split(r"\{\w+\}", CARD)))
    return bool(
        re.fullmatch(pattern, read_bytes(card).decode(errors="replace").replace("\r\n", "\n"))
    )


def write_sizes(folder: Path, entries: list[dict[str, Any]]) -> None:
    """As open_clip reads it."""
    write_json(folder / SIZES_NAME, {entry["name"]: entry["count"] for entry in entries})
