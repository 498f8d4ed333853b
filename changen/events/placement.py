"""Which ground an object may stand on."""

from collections.abc import Sequence

import numpy as np

from changen.common.class_names import family
from changen.common.errors import require, suggest
from changen.common.regions import among
from changen.common.tiles import Mask, Region
from changen.events.donors import Surfaces
from changen.events.event import Setup
from changen.events.roles import ground_classes, object_classes

ANY, DRY, WATER = "any", "dry", "water"


class Placement:
    """From the entries of `--ground`, each of which is `GROUND` or `OBJECT=GROUND`.

    A ground is a class, a family of classes such as `vegetation`, or one of three words. `any` is
    all open ground by the labels. `dry` is what the image shows of that to be neither water nor
    cloud. `water`, where it is no class, is what the image shows to be so.
    """

    def __init__(self, classes: Sequence[str], entries: Sequence[str] = (ANY,)) -> None:
        self.classes, self._open = tuple(classes), ground_classes(classes)
        parts = [(_name(one), _name(ground)) for one, _, ground in map(_split, entries)]
        for name, ground in parts:
            self._require_known(name, ("",))
            self._require_known(ground, (ANY, DRY, WATER))
        named = {value for name, _ in parts for value in self._values(name)}
        grounds = {value for _, ground in parts for value in self._values(ground)}
        # Among other classes, only the names can tell that water is no object.
        self.objects = sorted((set(object_classes(classes)) | named) - grounds)
        require(bool(self.objects) or not grounds, "--ground leaves no class to be the object.")
        usual = [ground for name, ground in parts if not name] or [DRY]
        self._grounds = {
            value: tuple([ground for name, ground in parts if value in self._values(name)] or usual)
            for value in self.objects
        }
        self.ground = sorted(grounds | set(self._open) - named)

    @classmethod
    def of(cls, setup: Setup) -> "Placement":
        return cls(setup.classes, setup.settings.get("ground") or (ANY,))

    @property
    def is_uniform(self) -> bool:
        """Whether all objects stand on the same ground."""
        return len(set(self._grounds.values())) <= 1

    def free(self, value: int, mask: Mask, surfaces: Surfaces | None) -> Region:
        """Where an object of this class may stand. Without an image, the labels alone decide."""
        found = np.zeros(mask.shape, bool)
        for ground in self._grounds[value]:
            values = self._values(ground)
            fits = among(mask, values or self._open)
            if surfaces and ground != ANY:
                fits &= ~surfaces.cloud
                if not values:
                    fits &= surfaces.water == (ground == WATER)
            found |= fits
        return found

    def _values(self, name: str) -> list[int]:
        if name in self.classes:
            return [self.classes.index(name)]
        return [value for value, one in enumerate(self.classes) if name and family(one) == name]

    def _require_known(self, name: str, words: tuple[str, ...]) -> None:
        known = [*self.classes, *filter(None, words)]
        require(
            name in words or bool(self._values(name)),
            f"--ground names '{name}', which the source does not have. {suggest(name, known)}",
        )


def _split(entry: str) -> tuple[str, str, str]:
    return entry.rpartition("=")


def _name(text: str) -> str:
    return "_".join(text.lower().replace("-", " ").split())
