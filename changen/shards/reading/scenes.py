"""Which scenes each sample shows, so that no ground is both in training and in validation."""

import hashlib
import json
import logging
import os
import re
import tarfile
from collections import Counter
from collections.abc import Iterable, Sequence
from contextlib import suppress
from functools import cache
from itertools import islice
from typing import Any, Literal, NamedTuple

from changen.common.errors import ChangenError, require
from changen.common.files.storage import default_cache_folder, read_json, write_json
from changen.shards.reading.locations import Shard, manifest_in
from changen.shards.tar import reporting_damage, stored_samples

log = logging.getLogger(__name__)

Place = str | int
Side = Literal["train", "val"] | None  # a sample that shows scenes of both splits has none
NEAR = 0.25  # of the share that was asked for
# What tells apart files of one place: Roboflow's copies, SpaceNet 7's months, fMoW's views and
# xView2's dates.
VIEW = re.compile(
    r"\.rf\.[0-9a-f]{32}|(?<=global_monthly_)\d{4}_\d\d|_(pre|post)(?=_disaster)"
    r"|(?P<site>[^/]+)/(?P=site)_\d+_rgb(?=\.jpg$)"
)


class Origin(NamedTuple):
    place: Place
    donors: tuple[str, ...] | None  # None in a set from before samples named them


def ground_of(scene: str) -> str:
    """The name that a scene shares with the other files that show its ground."""
    return VIEW.sub(r"\g<site>", scene)


def lot_of(place: Place) -> float:
    return int.from_bytes(hashlib.sha256(json.dumps(place).encode()).digest()[:4]) / 2**32


def by_lot(places: Iterable[Place]) -> list[Place]:
    return sorted(set(places), key=lambda place: (lot_of(place), str(place)))


def split_by_scene(shards: list[Shard], val_share: float) -> tuple[list[Shard], list[Shard]]:
    """The shards for training and for validation, each of which leaves out the other's samples."""
    listed = list(zip(shards, origins_in(shards), strict=True))
    kept = Counter(
        one for shard, own in listed for at, one in enumerate(own) if at not in shard.left_out
    )
    sides = sides_of(kept, val_share)

    def only(side: Side) -> list[Shard]:
        others = ({at for at, one in enumerate(own) if sides.get(one) != side} for _, own in listed)
        pairs = zip(shards, others, strict=True)
        return [shard._replace(left_out=shard.left_out | places) for shard, places in pairs]

    return only("train"), only("val")


def sides_of(origins: Counter[Origin], share: float) -> dict[Origin, Side]:
    """Holds out scenes that lend only to each other. Failing that, some samples are lost."""
    places = by_lot(one.place for one in origins)
    require(
        len(places) > 1,
        "A validation share holds out whole source images, and all samples come from one. Make "
        "the set for validation from another image.",
    )
    wanted = share * len(places)
    require(
        0 < int(wanted + 0.5) < len(places),
        f"A validation share of {share:g} of {len(places):,} source images leaves a split empty. "
        f"Give from {1 / len(places):.2g} to {1 - 1 / len(places):.2g}.",
    )
    if any(one.donors is None for one in origins):
        log.warning(
            "This split cannot be made clean: the set is from before samples named their donors, "
            "so a pair may hold pixels of the other split's scenes, and validation may score too "
            "high. Make the set again in a new folder."
        )

    def miss(sides: dict[Origin, Side]) -> float:
        train, val = (
            len({one.place for one in sides if sides[one] == side}) for side in ("train", "val")
        )
        return abs(val / (train + val) - share) * len(places) if train and val else float("inf")

    sides = _sides(origins, _whole_circles(origins, places, wanted))
    if miss(sides) > max(1.001, NEAR * wanted):
        named = by_lot([*places, *(name for one in origins for name in one.donors or ())])
        sides = min(sides, _sides(origins, set(named[: round(share * len(named))])), key=miss)
    require(
        miss(sides) < float("inf"),
        f"The {len(places):,} source images lend each other pixels as donors, so none can be held "
        "out for validation. Make the set from more images, or one for validation from others.",
    )
    if miss(sides) > max(0.501, NEAR * wanted):
        held = len({one.place for one in sides if sides[one] == "val"})
        log.warning(
            "Holding out %d of %d source images, which is the nearest to %g that keeps each with "
            "its donors.",
            *(held, len(places), share),
        )
    if lost := sum(count for one, count in origins.items() if sides[one] is None):
        log.warning("Samples left out, as they show scenes of both splits: %d.", lost)
    return sides


def _sides(origins: Iterable[Origin], held_out: set[Place]) -> dict[Origin, Side]:
    def side(origin: Origin) -> Side:
        held = {place in held_out for place in (origin.place, *(origin.donors or ()))}
        return None if len(held) > 1 else "val" if True in held else "train"

    return {one: side(one) for one in origins}


def _whole_circles(origins: Iterable[Origin], places: Sequence[Place], wanted: float) -> set[Place]:
    """A circle is the scenes that samples join. These hold about `wanted` of `places`."""
    joined: dict[Place, Place] = {}

    def circle(place: Place) -> Place:
        while (above := joined.setdefault(place, place)) != place:
            joined[place] = joined[above]
            place = joined[place]
        return place

    for origin in origins:
        for donor in origin.donors or ():
            joined[circle(donor)] = circle(origin.place)
    sizes, taken, count = Counter(map(circle, places)), set(), 0
    for one, size in sizes.most_common():  # those of one size stay in the order of their lots
        if count + size <= wanted + 0.5:
            taken.add(one)
            count += size
    smallest = min((one for one in sizes if one not in taken), key=sizes.__getitem__)
    if not count or sizes[smallest] < 2 * (wanted - count):
        taken.add(smallest)
    return {place for place in list(joined) if circle(place) in taken}


def origins_in(shards: list[Shard]) -> list[list[Origin]]:
    """Of each shard's samples. Finding them reads the shard, so they are cached by its checksum."""

    @cache
    def checksums(folder: str) -> dict[str, str]:
        entries = manifest_in(folder or ".").get("shards", ())
        return {entry["name"]: entry["sha256"] for entry in entries}

    def noted(shard: Shard) -> dict[str, Any]:
        folder, name = os.path.split(shard.url)
        if not (checksum := checksums(folder).get(name)):
            return _read_origins(shard)
        # Hashed again, as the manifest's text must not choose a path.
        key = hashlib.sha256(f"{checksum} {shard.samples}".encode()).hexdigest()
        note = default_cache_folder() / "scenes" / f"{key}.json"
        with suppress(ChangenError):
            if len((known := read_json(note)).get("samples", ())) == shard.samples:
                return known
        found = _read_origins(shard)
        with suppress(OSError, ChangenError):  # a cache that cannot be written only costs time
            note.parent.mkdir(parents=True, exist_ok=True)
            write_json(note, found)
        return found

    def origins(note: dict[str, Any]) -> list[Origin]:
        donors = [None if names is None else tuple(names) for names in note["donors"]]
        return [Origin(place, donors[number]) for place, number in note["samples"]]

    return [origins(noted(shard)) for shard in shards]


def origin_of(facts: dict[str, Any]) -> Origin:
    if facts["source"] == "layouts":  # a drawn layout shares its ground with no other
        return Origin(facts["index"], ())
    donors = tuple(map(ground_of, facts["scenes"][1:])) if "scenes" in facts else None
    return Origin(ground_of(facts["source"]), donors)


def _read_origins(shard: Shard) -> dict[str, Any]:
    """Each list of donors is noted once, as many samples share a pool."""
    donors: dict[tuple[str, ...] | None, int] = {}
    with reporting_damage(shard.url):
        found = (origin_of(one.facts()) for one in islice(stored_samples(shard.url), shard.samples))
        samples = [(one.place, donors.setdefault(one.donors, len(donors))) for one in found]
        if len(samples) < shard.samples:
            raise tarfile.ReadError(f"it ends after {len(samples)} of {shard.samples} samples")
    return {"donors": list(donors), "samples": samples}
