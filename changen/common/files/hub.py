"""Model folders on the Hugging Face hub."""

import re
from collections.abc import Iterable
from pathlib import Path
from typing import Any

from changen.common.errors import ChangenError, first_line

HUB_ID = re.compile(r"\w[\w.-]*/\w[\w.-]*")


def is_hub_id(name: str) -> bool:
    """runs/typo is a mistyped path, not something to ask the hub for."""
    return bool(HUB_ID.fullmatch(name)) and not Path(name).parent.exists()


def hub_copy(name: str, files: Iterable[str], missing: str, **options: Any) -> Path:
    """Only `files` are downloaded, or taken from the cache. `missing` starts any error."""
    from huggingface_hub import snapshot_download

    try:
        return Path(snapshot_download(name, allow_patterns=list(files), **options))
    except Exception as error:  # the hub client's errors share no base class
        cause = first_line(error)
        raise ChangenError(f"{missing}. The Hugging Face hub does not give it: {cause}") from error
