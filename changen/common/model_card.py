"""The card in a trained model's folder: a README.md in the form that the Hugging Face hub shows."""

import hashlib
import json
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path
from textwrap import indent
from typing import Any

import yaml

from changen.common.errors import ChangenError
from changen.common.files.storage import read_json, write_bytes

CARD_NAME = "README.md"
TAGS = ("changen", "change-detection", "remote-sensing")
# Other settings may be paths, which a shared model should not tell.
TOLD_SETTINGS = ("recipe", "preset", "size", "batch_size", "optimizer", "learning_rate", "seed")
SIGNATURE = b"\n<!-- changen keeps this card up to date until it is edited. %b -->\n"
CARD = """\
---
library_name: {library}
pipeline_tag: {task}
tags: [{tags}]
{credits}---

{text}
## Facts

{facts}

## Data, licence and limits

{unknown}"""
UNKNOWN_DATA = """\
changen cannot tell where the training data came from. Before you share this model, say here what
it has learned from, under which licence, and how it scored. Expect it to do worse on imagery of
another region, sensor or pixel size.
"""


def write_model_card(
    folder: Path, task: str, text: str, facts: Mapping[str, Any], library: str = "changen"
) -> None:
    """A card that somebody wrote or edited is left as it is. `task` is one of the hub's."""
    path = folder / CARD_NAME
    if path.exists() and not (path.is_file() and is_unedited(path.read_bytes())):
        return
    record = training_record(folder)
    training = {name: record[name] for name in TOLD_SETTINGS if name in record} or None
    told = {name: one for name, one in {**facts, "training": training}.items() if one is not None}
    # As JSON in a code block, where a class name is only ever text.
    lines = (f"{name}: {json.dumps(value, ensure_ascii=False)}\n" for name, value in told.items())
    shown = indent("".join(lines), "    ").rstrip()
    # Those of the model that it started from, which go with it to the hub.
    credits = yaml.safe_dump({"credits": record["credits"]}) if record.get("credits") else ""
    front = {"library": library, "task": task, "tags": ", ".join(TAGS), "credits": credits}
    card = CARD.format(**front, text=text, facts=shown, unknown=UNKNOWN_DATA)
    write_bytes(path, signed(card.encode(errors="backslashreplace")))


def training_record(folder: Path) -> dict[str, Any]:
    """Empty where the folder has none that can be read."""
    with suppress(ChangenError):
        return read_json(folder / "training.json")
    return {}


def signed(card: bytes) -> bytes:
    return card + SIGNATURE % hashlib.sha256(card).hexdigest()[:12].encode()


def is_unedited(card: bytes) -> bool:
    card = card.replace(b"\r\n", b"\n")
    return card == signed(card.rpartition(b"\n<!--")[0])
