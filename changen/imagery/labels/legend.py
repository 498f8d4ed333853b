"""What the values or colours of a source's masks mean."""

from dataclasses import dataclass

from changen.common.class_names import DAMAGE_CLASSES
from changen.common.tiles import BUILDING_CLASSES


@dataclass(frozen=True)
class Legend:
    names: tuple[str, ...]
    colours: tuple[int, ...] = ()  # 0xRRGGBB for each class, where masks may be coloured
    bright_is_object: bool = False  # in 0/255 masks, 255 is class 1 and not ignore
    guessed_from: str = ""  # where no list names the classes, the mask that set their number
    many_classes: bool = False  # most masks, not just a flawed few, hold ids above 1
    instances: bool = False  # the masks number objects, which are all of class 1

    def describe(self) -> str:
        return ", ".join(f"{value} {name}" for value, name in enumerate(self.names))


BUILDINGS = Legend(BUILDING_CLASSES)
OPENEARTHMAP = Legend(
    (
        *("unknown", "bareland", "rangeland", "developed", "road"),
        *("tree", "water", "agriculture", "building"),
    ),
    (0x000000, 0x800000, 0x00FF24, 0x949494, 0xFFFFFF, 0x226126, 0x0045FF, 0x4BB549, 0xDE1F07),
)
DUBAI = Legend(
    ("unlabelled", "building", "land", "road", "vegetation", "water"),
    (0x9B9B9B, 0x3C1098, 0x8429F6, 0x6EC1E4, 0xFEDD3A, 0xE2A929),
)
ISPRS = Legend(
    ("impervious_surface", "building", "low_vegetation", "tree", "car", "clutter"),
    (0xFFFFFF, 0x0000FF, 0x00FFFF, 0x00FF00, 0xFFFF00, 0xFF0000),
)
DEEPGLOBE = Legend(
    ("urban", "agriculture", "rangeland", "forest", "water", "barren", "unknown"),
    (0x00FFFF, 0xFFFF00, 0xFF00FF, 0x00FF00, 0x0000FF, 0xFFFFFF, 0x000000),
)
# Its bare soil, herbaceous vegetation and agricultural land have names that events know as ground.
FLAIR = Legend(
    (
        *("unlabelled", "building", "pervious_surface", "impervious_surface", "bare_land", "water"),
        *("coniferous", "deciduous", "brushwood", "vineyard", "low_vegetation"),
        *("agriculture", "plowed_land", "swimming_pool", "snow", "clear_cut", "mixed"),
        *("ligneous", "greenhouse", "other"),
    )
)
# Recognised by their colours alone. Anyone may paint with the pure colours of the other two.
KNOWN_LEGENDS = {"openearthmap": OPENEARTHMAP, "dubai": DUBAI}
NAMED_LEGENDS = KNOWN_LEGENDS | {
    "isprs": ISPRS,
    "deepglobe": DEEPGLOBE,
    "damage-grades": Legend(DAMAGE_CLASSES),
}
IGNORED_NAMES = ("ignore", "ignored", "void")
