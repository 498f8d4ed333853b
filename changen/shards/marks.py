"""The samples that `changen inspect` has marked, for readers to leave out."""

import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from pydantic import BaseModel, NonNegativeInt

from changen.common.errors import require, require_known_format
from changen.common.files.remote import as_folder
from changen.common.files.storage import checked, read_json, write_json
from changen.shards.manifest import identity
from changen.shards.tar import shard_name

MARKS_FORMAT, FORMAT_KEY = 1, "marks_format"


class _Stored(BaseModel, defer_build=True):
    marks_format: int
    set: dict[str, Any]
    marked: dict[NonNegativeInt, list[str]]


@dataclass(frozen=True)
class Marks:
    path: Path
    of_set: dict[str, Any]
    indices: frozenset[int]

    def fit(self, manifest: dict[str, Any]) -> bool:
        """A set that has been extended since still fits."""
        own = identity(manifest)
        return all(own[key] == value for key, value in self.of_set.items() if key in own)

    def by_shard(self, manifest: dict[str, Any]) -> dict[str, frozenset[int]]:
        """The places in each shard that has any."""
        require(self.fit(manifest), self.misfit)
        places: dict[str, set[int]] = {}
        for index in self.indices:
            number, place = divmod(index, manifest["settings"]["shard_size"])
            places.setdefault(shard_name(number), set()).add(place)
        return {name: frozenset(own) for name, own in places.items()}

    @property
    def misfit(self) -> str:
        return f"{self.path} holds the marks of another set. Run 'changen inspect' on this one."


def write_marks(
    path: Path, manifest: dict[str, Any], judged: int, marked: Mapping[int, Sequence[str]]
) -> None:
    head = {FORMAT_KEY: MARKS_FORMAT, "labels": "model-labelled", "judged": judged}
    write_json(path, head | {"set": identity(manifest), "marked": dict(sorted(marked.items()))})


def are_marks(path: Path) -> bool:
    return FORMAT_KEY in read_json(path)


def read_marks(location: str | os.PathLike[str]) -> Marks:
    path = as_folder(location)
    content = read_json(path)
    require(FORMAT_KEY in content, f"{path} is not the .json file that 'changen inspect' writes.")
    stored = checked(_Stored, content, path)
    require_known_format(path, stored.marks_format, MARKS_FORMAT)
    return Marks(path, stored.set, frozenset(stored.marked))
