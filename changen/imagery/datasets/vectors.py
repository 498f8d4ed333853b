"""Images with polygons from a GIS: a vector file for each image, or some for them all."""

from dataclasses import replace

from changen.imagery.datasets.folder import (
    has_label_folder,
    pair_by_name,
    require_most,
    split_by_role,
)
from changen.imagery.label_files import vector_files
from changen.imagery.labels.legend import BUILDINGS
from changen.imagery.labels.polygons.footprints import Footprints
from changen.imagery.listing import Listing
from changen.imagery.source import Scene, Source

TREE = """\
images/NAME.tif        georeferenced
footprints.gpkg        or .shp, .geojson, .fgb; or one labels/NAME.geojson for each image"""

SHAPEFILE_PARTS = (".dbf", ".prj")


def recognise(listing: Listing) -> bool:
    """Masks come first, as they are often made from the polygons beside them."""
    return bool(vector_files(listing)) and not any(
        one.is_raster for one in split_by_role(listing)[1]
    )


def read(listing: Listing) -> Source:
    images, files, root = split_by_role(listing)[0], vector_files(listing), listing.root
    if not files:
        return Source("vectors", root, [Scene(file.path) for file in images])
    shapefiles = {file[:2] for file in files if file.suffix == ".shp"}
    parts = [
        one.path for one in listing.files if one[:2] in shapefiles and one.suffix in SHAPEFILE_PARTS
    ]
    scenes, left_out = pair_by_name(listing, images, files)
    if scenes:
        # In a folder of labels, unnamed polygons are the object of any model with two classes.
        legend = replace(BUILDINGS, guessed_from=str(root)) if has_label_folder(listing) else None
        if legend:
            require_most(listing, scenes, images, left_out)
        return Source("vectors", root, scenes, legend, left_out, Footprints(root, (), parts))
    paths = [file.path for file in files]
    scenes = [Scene(file.path, paths[0]) for file in images]
    return Source("vectors", root, scenes, shapes=Footprints(root, paths, [*paths[1:], *parts]))
