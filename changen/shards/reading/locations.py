"""From a folder, pattern or URL to the shards that it names, each with its count."""

import glob
import json
import os
import tarfile
from collections.abc import Sequence
from functools import cache
from pathlib import Path
from typing import IO, NamedTuple
from urllib.request import urlopen

from braceexpand import braceexpand

from changen.common.errors import ChangenError, require
from changen.shards.manifest import MANIFEST_NAME
from changen.shards.tar import reporting_damage, sample_headers

Location = str | os.PathLike[str] | Sequence[str | os.PathLike[str]]
TIMEOUT_SECONDS = 60


class Shard(NamedTuple):
    url: str
    samples: int


def is_remote(url: str) -> bool:
    return "://" in url


def open_url(url: str) -> IO[bytes]:
    """Never through a shell, so a name is only ever a name."""
    if not is_remote(url):
        return open(url, "rb")
    if url.lower().startswith(("http://", "https://")):
        return urlopen(url, timeout=TIMEOUT_SECONDS)
    import fsspec

    return fsspec.open(url).open()


def find_shards(location: Location) -> list[Shard]:
    @cache
    def listed(folder: str) -> dict[str, int] | None:
        try:
            with open_url(f"{folder}/{MANIFEST_NAME}") as file:
                return {entry["name"]: entry["count"] for entry in json.load(file)["shards"]}
        except OSError:
            return None
        except (ValueError, KeyError, TypeError) as error:
            raise ChangenError(f"{folder}/{MANIFEST_NAME} cannot be read: {error}") from error

    shards = []
    places = [location] if isinstance(location, str | os.PathLike) else location
    for url in (url for place in places for url in _expand(os.fspath(place))):
        if not url.endswith(".tar") and (is_remote(url) or Path(url).is_dir()):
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
    for url, _ in shards:
        require(is_remote(url) or Path(url).is_file(), f"{url} does not exist.")
    return shards


def _expand(place: str) -> list[str]:
    if is_remote(place):
        return list(braceexpand(place))
    place = os.path.expanduser(place)
    if Path(place).exists():
        return [place]
    found = [sorted(glob.glob(pattern)) or [pattern] for pattern in braceexpand(place)]
    return [path for paths in found for path in paths]


def _count(url: str) -> int:
    require(
        not is_remote(url), f"No readable {MANIFEST_NAME} beside {url} lists it. Put one there."
    )
    require(Path(url).is_file(), f"{url} does not exist.")
    with reporting_damage(url), tarfile.open(url, "r:") as tar:
        return sum(1 for _ in sample_headers(tar))
