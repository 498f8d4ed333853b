"""What an event is: what it is given, and what it gives back."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import cv2
import numpy as np
from numpy.typing import NDArray

from changen.common.tiles import IGNORE, Image, Instances, Mask, Region
from changen.events.donors import Donor, Surfaces


@dataclass(frozen=True, eq=False)
class Site:
    """A tile, on the way from one date to the next. Its arrays must not be written to."""

    classes: tuple[str, ...]
    first: Mask  # of the first date of the series
    before: Mask  # of the date that the step starts from
    so_far: Mask  # as this step's earlier events have left it
    changed: Region  # by those events
    image: Image | None = None  # of the first date, unless that has to be painted too
    instances: Instances | None = None  # for contours, the objects that they outline
    donors: Sequence[Donor] = ()  # other tiles of the source, for an event that asks for some
    surfaces: Surfaces | None = None  # internal: of `image`, with earlier steps' guides laid over
    doubted: Region | bool = False  # internal: objects that the image does not bear out
    wanted: Region | None = None  # internal: from the kind of a row to that of a column, by --mix

    @classmethod
    def at(
        cls,
        classes: tuple[str, ...],
        first: Mask,
        before: Mask,
        image: Image | None = None,
        instances: Instances | None = None,
    ) -> "Site":
        """At the start of a step."""
        unchanged = np.zeros(before.shape, bool)
        site = cls(classes, first, before, before, unchanged, image, instances)
        return site if image is None else replace(site, surfaces=Surfaces(image))

    @cached_property
    def mask(self) -> Mask:
        """`so_far`, with what has changed set to ignore, so that no event undoes another."""
        return np.where(self.changed | self.doubted, np.uint8(IGNORE), self.so_far)


class Guide(NamedTuple):
    """Pixels that the later date keeps to, in place of the earlier. No shard holds them."""

    image: Image
    cover: NDArray[np.float32]  # how much of each pixel is taken from `image`, from 0 to 1
    unguided: Region  # what is painted from nothing all the same

    def laid_over(self, image: Image) -> Image:
        return cv2.blendLinear(self.image, image, self.cover, 1 - self.cover)


@dataclass(frozen=True, eq=False)
class Effect:
    """What one event did. Whatever it does to ignored pixels of `site.mask` is dropped."""

    mask: Mask
    count: int  # of the objects or areas; 0 if nothing happened
    guide: Guide | None = None
    changed: Region | None = None  # for contours alone, whose masks do not tell it
    instances: Instances | None = None  # for contours, the objects afterwards
    removed: int = 0  # internal: objects that had to make way
    kinds: Mask | None = None  # internal: for contours, the rough kinds of ground afterwards
    named: Mapping[tuple[str, str], int] | None = None  # internal: their changed pixels, by those


class Event:
    """Something that happens to a tile. A subclass sets `name` and defines `__call__`.

    Attributes:
        name: What `--events` and the manifest call it.
        counter: The key under which a sample's JSON has its count. By default the name.
        weight: Below 1, it sits out the other draws, unless nothing else happens.
        share: If it is set, the event is not drawn, but follows the others in this share of
            the samples.
        donors: How many other tiles it needs in `site.donors`.
        on_contours: It works on contour maps, and not on class masks.
    """

    name: str
    counter: str = ""
    weight: float = 1.0
    share: float | None = None
    donors: int = 0
    on_contours: bool = False
    # The rest is internal.
    chooses_donors = False  # `site.donors` is a whole pool, which neighbouring samples share
    takes_odds = False  # it turns classes into others, by any --transitions
    needs_odds = False  # it has no odds of its own, and the painter must show each transition
    needs_event = ""  # with a `share`, it is off by default unless that one is chosen
    adds_contours = False  # which shard format 1 rules out
    undone_by: str = ""  # the event that it looks like when the dates are swapped
    excludes_others = False  # with a `share`, it runs first, and alone if it finds room
    needs_room = False  # a tile in which it finds none is passed over for another
    renews_ground = True  # a guide of its own makes a guidance ratio below 1 needless

    def __call__(self, site: Site, generator: np.random.Generator) -> Effect:
        """Several threads or processes may call it. It must draw from `generator` alone."""
        raise NotImplementedError


class Setup(NamedTuple):
    """What a run builds its built-in events from."""

    classes: tuple[str, ...]
    events: tuple[str, ...]  # the names of all that were chosen
    settings: Mapping[str, Any]  # those of `changen synth`, with their defaults filled in
    transitions: NDArray[np.float64]
    examples: Callable[[], Sequence[Mask]]  # masks from all over the source; they take time
    given_transitions: NDArray[np.float64] | None = None  # `transitions`, if they are the user's
