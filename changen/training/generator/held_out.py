"""The scenes that a generator does not learn from, so that it can be tried on them."""

from dataclasses import replace

from changen.common.errors import require
from changen.imagery.source import Source
from changen.shards.reading.scenes import by_lot, ground_of

FEWEST_PLACES, ONE_IN, MOST_USUAL = 10, 20, 32


def split_source(source: Source, wanted: int | None) -> tuple[Source, Source | None, int]:
    """The scenes to learn from, any that are held out, and how many places those show.

    A place's dates, views and copies stay together. The choice depends on names alone, so runs of
    any seed are tried on the same scenes.
    """
    if wanted == 0:
        return source, None, 0
    names = [scene.image for scene in source.scenes]
    grounds = [ground_of(source.place_of.get(name, name)) for name in names]
    places = by_lot(grounds)
    if wanted is None:
        usual = min(MOST_USUAL, max(1, len(places) // ONE_IN))
        return split_source(source, usual if len(places) >= FEWEST_PLACES else 0)
    require(
        wanted < len(places),
        f"--hold-out {wanted} leaves nothing to learn from: the source shows {len(places)} places.",
    )
    held = set(places[:wanted])

    def part(is_held: bool) -> Source:
        pairs = zip(source.scenes, grounds, strict=True)
        return replace(source, scenes=[one for one, ground in pairs if (ground in held) == is_held])

    return part(False), part(True), wanted
