"""Runs changen as a user would."""

import json
import subprocess
import sys
from typing import Any


def changen(command: str, *arguments: str, **flags: Any) -> str:
    line = [sys.executable, "-m", "changen", command, *arguments]
    for name, value in flags.items():
        flag = f"--{'no-' if value is False else ''}{name.replace('_', '-')}"
        line += [flag] if isinstance(value, bool) else [flag, str(value)]
    return subprocess.run(line, check=True, stdout=subprocess.PIPE, text=True).stdout


def evaluate(**flags: Any) -> dict[str, Any]:
    return json.loads(changen("eval", json=True, **flags))
