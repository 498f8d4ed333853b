"""An image under a new name, with all that is needed to read it as before."""

import filecmp
from pathlib import Path

import rasterio
import rasterio.shutil

from changen.common.files.storage import atomic_path, link_or_copy, not_written
from changen.imagery.rasters.georeferencing import SIDE_SUFFIXES
from changen.imagery.rasters.raster import GDAL_OPTIONS, Raster
from changen.imagery.rasters.vrt import is_vrt, vrt_files

FLATTENED = {"driver": "GTiff", "tiled": True, "compress": "deflate", "bigtiff": "if_safer"}


def copy_image(image: Path, folder: Path, name: str, side_files: bool = True) -> None:
    """An earlier copy that differs is replaced. A VRT becomes a GeoTIFF, which stands alone."""
    folder.mkdir(parents=True, exist_ok=True)
    suffix = ".tif" if is_vrt(image) else image.suffix
    if is_vrt(image):
        _flatten(image, folder / f"{name}{suffix}")
        (folder / f"{name}{image.suffix}").unlink(missing_ok=True)  # as earlier releases wrote it
    else:
        _renew(image, folder / f"{name}{suffix}")
    for ending in _side_endings(image.suffix) if side_files else ():
        if (beside := image.with_name(image.stem + ending)).is_file():
            _renew(beside, folder / (name + ending.replace(image.suffix + ".", suffix + ".")))


def is_outdated(made: Path, images: list[Path], copies: list[Path]) -> bool:
    """Whether `made` is lacking, or comes from other images than these are now.

    Args:
        copies: Where `copy_image` has put each image, if it has.
    """
    if not made.is_file():
        return True
    for image, copy in zip(images, copies, strict=True):
        if copy.is_file() and not image.samefile(copy) and not is_vrt(image):
            changed = not _same(image, copy)
        else:  # a link changes along with its original, so only the times can tell
            files = image, *(vrt_files(image) if is_vrt(image) else ())
            changed = any(file.stat().st_mtime_ns > made.stat().st_mtime_ns for file in files)
        if changed:
            return True
    return False


def files_beside(image: Path) -> list[Path]:
    """Those that place it or mask it."""
    paths = (image.with_name(image.stem + ending) for ending in _side_endings(image.suffix))
    return [path for path in paths if path.is_file()]


def _side_endings(suffix: str) -> list[str]:
    endings = [one for ending in sorted(SIDE_SUFFIXES) for one in (ending, ending.upper())]
    return [*endings, f"{suffix}.aux.xml", f"{suffix}.msk"]


def _same(original: Path, copy: Path) -> bool:
    return original.samefile(copy) or filecmp.cmp(original, copy, shallow=False)


def _renew(original: Path, copy: Path) -> None:
    if copy.is_file() and not _same(original, copy):
        copy.unlink()
    link_or_copy(original, copy)


def _flatten(vrt: Path, copy: Path) -> None:
    changed = max(file.stat().st_ctime_ns for file in (vrt, *vrt_files(vrt)))
    if copy.is_file() and copy.stat().st_mtime_ns > changed:
        return
    with atomic_path(copy) as partial:
        try:
            with rasterio.Env(**GDAL_OPTIONS, GDAL_TIFF_INTERNAL_MASK=True):
                rasterio.shutil.copy(vrt.absolute(), partial.absolute(), **FLATTENED)
            Raster(partial, copy).require_whole()  # GDAL does not always report a full disk
        except Exception as error:  # GDAL's errors have no public class
            Raster(vrt).require_whole()
            raise not_written(copy, "it does not read back") from error
