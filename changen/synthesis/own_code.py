"""What a manifest records of a user's event or painter, so that a set keeps to the same."""

import hashlib
import inspect
import json
from dataclasses import fields, is_dataclass
from os import PathLike, fspath
from types import CodeType
from typing import Any

import numpy as np

from changen.common.errors import ChangenError
from changen.events.event import Event
from changen.synthesis.painters.painter import Painter


def record_of(thing: Event | Painter) -> dict[str, Any]:
    """Its attributes, and a digest of the methods of its class. What those call is not covered."""
    own = [kind for kind in type(thing).__mro__ if kind not in (Event, Painter, object)]
    declared = {key: one for kind in reversed(own) for key, one in vars(kind).items()}
    digest = hashlib.sha256()
    for name, member in sorted(declared.items()):
        if inspect.isfunction(member) and (name in ("__call__", "__init__") or name[:2] != "__"):
            digest.update(_text_of(member).encode())
    names = {*declared, *getattr(thing, "__dict__", ())}
    values = {name: getattr(thing, name) for name in sorted(names) if not name.startswith("_")}
    kept = {name: one for name, one in values.items() if not inspect.ismethod(one)}
    try:
        return json.loads(json.dumps(kept | {"code": digest.hexdigest()[:16]}, default=_plain))
    except (TypeError, ValueError) as error:
        raise ChangenError(
            f"The {'event' if isinstance(thing, Event) else 'painter'} '{thing.name}' cannot be "
            f"recorded: {error}. Its attributes must be plain "
            "values, arrays or networks. Those that start with _ are left out."
        ) from error


def _text_of(function: Any) -> str:
    try:
        return inspect.getsource(function)
    except OSError:  # typed at a prompt, or made by a dataclass
        return _text_of_code(function.__code__) if function.__name__ != "__init__" else ""


def _text_of_code(code: CodeType) -> str:
    constants = [
        _text_of_code(one) if isinstance(one, CodeType) else repr(_ordered(one))
        for one in code.co_consts
    ]
    return repr((code.co_code, code.co_names, constants))


def _ordered(value: Any) -> Any:
    return sorted(value, key=repr) if isinstance(value, set | frozenset) else value


def _plain(value: Any) -> Any:
    if isinstance(value, np.ndarray) and value.dtype != object:
        return f"{value.shape} {value.dtype} {hashlib.sha256(value.tobytes()).hexdigest()[:16]}"
    if callable(getattr(value, "state_dict", None)):  # a network, by its weights
        digest = hashlib.sha256()
        for weights in value.state_dict().values():
            digest.update(weights.detach().cpu().float().numpy().tobytes())
        return f"{type(value).__name__} {digest.hexdigest()[:16]}"
    if isinstance(value, np.generic):
        return value.item()
    if isinstance(value, set | frozenset):
        return _ordered(value)
    if isinstance(value, PathLike):
        return fspath(value)
    if is_dataclass(value) and not isinstance(value, type):
        return {field.name: getattr(value, field.name) for field in fields(value)}
    raise TypeError(f"it holds a {type(value).__name__}")
