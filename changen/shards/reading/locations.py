"""From a folder, pattern or URL to the shards that it names, each with its count."""

import glob
import json
import operator
import os
from collections.abc import Sequence
from functools import cache
from pathlib import Path
from typing import Any, NamedTuple

from braceexpand import braceexpand

from changen.common.errors import ChangenError, require
from changen.common.files import remote
from changen.shards.manifest import MANIFEST_NAME
from changen.shards.marks import Marks
from changen.shards.tar import is_url, read_whole, reporting_damage, stored_samples
from changen.shards.upgrade import upgrade

Location = str | os.PathLike[str] | Sequence[str | os.PathLike[str]]


class Shard(NamedTuple):
    url: str
    samples: int
    left_out: frozenset[int] = frozenset()  # places in it

    @property
    def kept(self) -> int:
        return self.samples - len(self.left_out)


def find_shards(location: Location) -> list[Shard]:
    @cache
    def listed(folder: str) -> dict[str, int] | None:
        return manifest_in(folder).get("counts")

    shards = []
    places = [location] if isinstance(location, str | os.PathLike) else location
    for url in (url for place in places for url in _expand(os.fspath(place))):
        if not url.endswith(".tar") and (is_url(url) or Path(url).is_dir()):
            folder = url.rstrip("/")
            require(
                listed(folder) is not None,
                f"{url} has no readable {MANIFEST_NAME}. Name its .tar files instead.",
            )
            shards += [
                Shard(f"{folder}/{name}", count) for name, count in (listed(folder) or {}).items()
            ]
        else:
            folder, name = os.path.split(url)
            shards.append(Shard(url, (listed(folder or ".") or {}).get(name) or _count(url)))
    require(bool(shards), f"{location} holds no finished shard.")
    for url, *_ in shards:
        require(is_url(url) or Path(url).is_file(), f"{url} does not exist.")
    return shards


def without_marked(shards: list[Shard], marks: Sequence[Marks]) -> list[Shard]:
    """Each of `marks` applies to the shards of its own set, among any others."""
    left_out: dict[tuple[str, str], frozenset[int]] = {}
    folders = {os.path.dirname(shard.url) for shard in shards}
    manifests = {folder: manifest_in(folder or ".") for folder in folders}
    for one in marks:
        fitting = [folder for folder in folders if manifests[folder] and one.fit(manifests[folder])]
        require(bool(fitting), one.misfit)
        for folder in fitting:
            for name, places in one.by_shard(manifests[folder]).items():
                left_out[folder, name] = places | left_out.get((folder, name), places)
    found = ((shard, left_out.get(os.path.split(shard.url), ())) for shard in shards)
    return [
        shard._replace(left_out=frozenset(place for place in places if place < shard.samples))
        for shard, places in found
    ]


def manifest_in(folder: str) -> dict[str, Any]:
    """Empty where there is none. It need only list shards, whose `counts` are added by name."""
    try:
        content = json.loads(read_whole(f"{folder}/{MANIFEST_NAME}"))
        content["counts"] = {one["name"]: operator.index(one["count"]) for one in content["shards"]}
        return upgrade(content) if "settings" in content else content
    except remote.Unreachable:
        raise
    except OSError:
        return {}
    except (ValueError, KeyError, TypeError) as error:
        raise ChangenError(f"{folder}/{MANIFEST_NAME} cannot be read: {error}") from error


def _expand(place: str) -> list[str]:
    if is_url(place):
        return _unbraced(place)
    place = os.path.expanduser(place)
    if Path(place).exists():
        return [place]
    # A backslash parts the folders of a Windows path. Only failing that does it escape a brace.
    plain = _globbed(_unbraced(place, escape=False))
    if "\\" in place and not any(map(os.path.exists, plain)):
        escaped = _globbed(_unbraced(place))
        return escaped if any(map(os.path.exists, escaped)) else plain
    return plain


def _unbraced(pattern: str, escape: bool = True) -> list[str]:
    try:
        return list(braceexpand(pattern, escape))
    except ValueError:  # unbalanced braces are part of a name
        return [pattern]


def _globbed(patterns: list[str]) -> list[str]:
    found = ([one] if os.path.exists(one) else sorted(glob.glob(one)) or [one] for one in patterns)
    return [path for paths in found for path in paths]


def _count(url: str) -> int:
    require(not is_url(url), f"No readable {MANIFEST_NAME} beside {url} lists it. Put one there.")
    require(Path(url).is_file(), f"{url} does not exist.")
    with reporting_damage(url):
        return sum(1 for _ in stored_samples(url))
