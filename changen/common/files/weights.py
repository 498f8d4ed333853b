"""Other people's weight files, read without running any code in them."""

import argparse
import pickle
import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import torch
from safetensors import SafetensorError
from safetensors.torch import load_file
from torch import Tensor

from changen.common.errors import ChangenError, require

Renames = Mapping[str, str]  # regular expressions and their replacements, applied in order


def renamed(weights: Mapping[str, Tensor], renames: Renames) -> dict[str, Tensor]:
    def new_name(key: str) -> str:
        for pattern, replacement in renames.items():
            key = re.sub(pattern, replacement, key)
        return key

    return {new_name(key): tensor for key, tensor in weights.items()}


def read_state_dict(path: Path) -> dict[str, Tensor]:
    """From safetensors or a PyTorch file: a bare state dict, or a trainer's (EMA if present)."""
    require(path.is_file(), f"{path} does not exist, or is not a file.")
    content: Any
    try:
        if path.suffix.lower() == ".safetensors":
            content = load_file(path)
        else:
            # DiT's trainer stores its arguments, which are plain data.
            with torch.serialization.safe_globals([argparse.Namespace]):
                content = torch.load(path, map_location="cpu", weights_only=True)
    except pickle.UnpicklingError as error:
        raise ChangenError(
            f"{path} is not a weights file, or holds Python objects that could run code when "
            "loaded. Ask for the weights as safetensors or as a plain state dict."
        ) from error
    except (SafetensorError, RuntimeError, EOFError, KeyError, IndexError, ValueError) as error:
        raise ChangenError(f"{path} is truncated or not a weights file.") from error
    for key in ("ema", "model", "state_dict"):
        if isinstance(content, dict) and isinstance(content.get(key), dict):
            content = content[key]
    require(isinstance(content, dict), f"{path} holds no state dict.")
    return {
        str(name).removeprefix("module.").removeprefix("_orig_mod."): tensor
        for name, tensor in content.items()
        if isinstance(tensor, Tensor)
    }
