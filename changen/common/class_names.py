"""Class names that mean much the same, and xView2's grades of damage, which are their class ids."""

from collections.abc import Sequence

# The first name of each family stands for it.
FAMILIES = (
    ("unlabelled", "unlabeled", "unknown", "no_data", "nodata", "void", "ignore", "clutter"),
    ("building", "house", "roof", "footprint"),
    ("land", "bareland", "bare_land", "barren", "ground", "soil", "sand", "developed"),
    ("road", "street"),
    (
        *("vegetation", "low_vegetation", "rangeland", "grass", "tree", "forest", "woodland"),
        *("agriculture", "agricultural", "cropland", "farmland"),
    ),
    ("water", "river", "lake"),
)
FAMILY_OF = {name: family[0] for family in FAMILIES for name in family}
PAVED = ("developed", "impervious_surface", "impervious_surfaces")
# What classes of no family look like.
PAINTED_LIKE = {
    **dict.fromkeys(("background", *PAVED), "land"),
    **dict.fromkeys(("urban", "urban_land"), "building"),
    "car": "road",
    # FLAIR's
    **dict.fromkeys(("pervious_surface", "plowed_land", "clear_cut", "snow"), "land"),
    **dict.fromkeys(("coniferous", "deciduous", "brushwood", "vineyard"), "vegetation"),
    **dict.fromkeys(("herbaceous_vegetation", "mixed", "ligneous"), "vegetation"),
    "swimming_pool": "water",
    "greenhouse": "building",
    "other": "unlabelled",
}
DAMAGE_CLASSES = ("background", "no_damage", "minor_damage", "major_damage", "destroyed")
INTACT, MINOR, MAJOR, DESTROYED = GRADES = (1, 2, 3, 4)


def family(name: str) -> str:
    """A name of no known family stands for itself."""
    if name.startswith("unused_"):
        return "unlabelled"
    return FAMILY_OF.get(name) or FAMILY_OF.get(name.removesuffix("s"), name)


def painted_family(name: str) -> str:
    """The family that it looks like, if it is of none itself."""
    return family(PAINTED_LIKE.get(name, name).removesuffix("_land"))


def is_graded(classes: Sequence[str]) -> bool:
    return tuple(classes) == DAMAGE_CLASSES
