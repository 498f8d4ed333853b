"""SECOND's classes, and maps from other classes onto them."""

from collections.abc import Sequence
from pathlib import Path

from changen.common.errors import require, suggest
from changen.common.files.typed_text import plain_name, read_yaml
from changen.imagery.labels.legend import Legend

SECOND = Legend(
    ("unchanged", "water", "ground", "low_vegetation", "tree", "building", "playground"),
    (0xFFFFFF, 0x0000FF, 0x808080, 0x008000, 0x00FF00, 0x800000, 0xFF0000),
)
LAND_COVERS = SECOND.names[1:]
# ChangeMamba's copy, which has the folders GT_T1 and GT_T2, numbers the classes otherwise.
GT_FOLDER_ORDER = (
    "unchanged",
    "low_vegetation",
    "ground",
    "tree",
    "water",
    "building",
    "playground",
)

# For the classes of OpenEarthMap and of the bundled land-cover model.
USUAL_MAP = {
    **{name: name for name in LAND_COVERS},
    **dict.fromkeys(("unknown", "unlabelled", "bareland", "land", "developed", "road"), "ground"),
    **dict.fromkeys(("rangeland", "agriculture", "vegetation"), "low_vegetation"),
}


def class_map(classes: Sequence[str], file: Path | None) -> dict[str, str]:
    """SECOND's class for each of `classes`. Lines of `ours: theirs` override the usual map."""
    given = read_yaml(file, classes) if file else {}
    require(
        isinstance(given, dict) and all(isinstance(value, str) for value in given.values()),
        f"{file} must hold lines of 'class: class in SECOND'.",
    )
    chosen = {plain_name(ours): plain_name(theirs) for ours, theirs in given.items()}
    for ours, theirs in chosen.items():
        require(ours in classes, f"{file}: unknown class '{ours}'. {suggest(ours, classes)}")
        require(
            theirs in LAND_COVERS,
            f"{file}: SECOND has no class '{theirs}'. {suggest(theirs, LAND_COVERS)}",
        )
    known = USUAL_MAP | chosen
    missing = ", ".join(name for name in classes if name not in known)
    require(
        not missing,
        f"These classes have no counterpart in SECOND: {missing}. Give --class-map a YAML file "
        f"that maps each to one of {', '.join(LAND_COVERS)}.",
    )
    return {name: known[name] for name in classes}
