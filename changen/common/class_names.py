"""Class names that mean much the same."""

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


def family(name: str) -> str:
    """A name of no known family stands for itself."""
    if name.startswith("unused_"):
        return "unlabelled"
    return FAMILY_OF.get(name) or FAMILY_OF.get(name.removesuffix("s"), name)
