"""A user's features, kept whole so that they can be given back: footprints, zones or clouds."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import shapely

from changen.common.errors import ChangenError, require, require_choice
from changen.common.files.typed_text import plain_name
from changen.imagery.labels.polygons.layers import Layer
from changen.imagery.labels.polygons.placing import on_image
from changen.imagery.labels.polygons.vector_files import read_layers
from changen.imagery.rasters.alignment import Grid


class LaidOver(NamedTuple):
    features: Any  # the numbers of those that lie on the grid
    polygons: Any  # one valid shape for each, in the grid's pixels


def read_whole_layers(path: Path) -> list[Layer]:
    require(path.exists(), f"{path} does not exist.")
    return read_layers(path, whole=True)


def read_features(
    path: Path, wanted: str | None, flag: str, hints: Sequence[str], ours: Sequence[str] = ()
) -> Layer:
    """The layer that is `wanted`, or the only one with polygons, or the one that `hints` name.

    Args:
        flag: The one that names a layer.
        ours: Layers that changen may have added to the file.
    """
    layers = {layer.name: layer for layer in read_whole_layers(path) if len(layer.polygons)}
    require(bool(layers), f"{path} holds no polygons.")
    if wanted:
        require_choice(f"layer of {path}", plain_name(wanted), layers)
        return layers[plain_name(wanted)]
    names = [name for name in layers if name not in ours] or list(layers)
    fitting = [name for name in names if any(hint in name for hint in hints)] or names
    require(len(fitting) == 1, f"{path} has the layers {', '.join(names)}. Name one with {flag}.")
    return layers[fitting[0]]


def laid_over(layer: Layer, grid: Grid, path: Path, margin: float = 0) -> LaidOver:
    assert layer.whole is not None
    try:
        rows, parts, _ = on_image(layer, grid, margin)
        require(
            not (grid.transform.is_identity and layer.is_on_earth),
            "its polygons are on a map, and the images are not georeferenced.",
        )
    except Exception as error:  # GDAL's projection errors have no public class
        raise ChangenError(f"{path} cannot be laid over the images: {error}") from error
    finite = np.isfinite(shapely.bounds(parts)).all(axis=1)
    features, owners = np.unique(layer.whole.owners[rows[finite]], return_inverse=True)
    shapes = shapely.multipolygons(parts[finite], indices=owners) if len(features) else parts[:0]
    shapes = shapely.make_valid(shapes, method="structure", keep_collapsed=False)
    frame = shapely.box(-margin, -margin, grid.width + margin, grid.height + margin)
    near = shapely.intersects(shapes, frame)
    return LaidOver(features[near], shapes[near])
