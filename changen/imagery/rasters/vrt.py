"""Checks a GDAL virtual raster before GDAL opens it, as one can name URLs and run code."""

import os
from pathlib import Path
from xml.etree import ElementTree

from changen.common.errors import UnreadableScene

MAX_BYTES, MAX_DEPTH = 32 * 2**20, 4
FILE_TAGS = ("sourcefilename", "sourcedataset")
KINDS = ("vrtsourcedrasterband", "vrtwarpeddataset", "vrtwarpedrasterband")
REFUSED_TAGS = ("rpctransformer", "geoloctransformer", "verticalshiftgrids", "openoptions")
# TIFF, PNG, JPEG, JPEG 2000, WebP and BMP. GDAL picks a source's driver by its contents.
SIGNATURES = (
    *(b"II*\0", b"MM\0*", b"II+\0", b"MM\0+", b"\x89PNG", b"\xff\xd8\xff"),
    *(b"\0\0\0\x0cjP  ", b"\xff\x4f\xff\x51", b"RIFF", b"BM"),
)


def is_vrt(path: Path) -> bool:
    return path.suffix.lower() == ".vrt"


def vrt_sources(path: Path, depth: int = 0) -> list[list[Path]]:
    """The files of each band. All are local images, or it is refused."""
    root = _parsed(path)
    checked: set[Path] = set()
    for element in root.iter():
        attributes = {name.lower(): value for name, value in element.attrib.items()}
        kind, tag = attributes.get("subclass", KINDS[0]), element.tag.lower()
        if kind.lower() not in KINDS or tag in REFUSED_TAGS or attributes.keys() & set(FILE_TAGS):
            raise _refusal(path, f"it uses {kind if kind.lower() not in KINDS else element.tag}")
        if tag in FILE_TAGS and (source := _source(path, element)) not in checked:
            _check_source(path, source, depth)
            checked.add(source)
    bands = [one for one in root if one.tag.lower() == "vrtrasterband"]
    files = [
        [_source(path, one) for one in band.iter() if one.tag.lower() in FILE_TAGS]
        for band in bands
    ]
    return [own or sorted(checked) for own in files]


def vrt_files(path: Path) -> list[Path]:
    """Every file that it reads, through other VRTs too."""
    files = list(dict.fromkeys(file for band in vrt_sources(path) for file in band))
    return files + [inner for file in files if is_vrt(file) for inner in vrt_files(file)]


def _parsed(path: Path) -> ElementTree.Element:
    try:
        if path.stat().st_size > MAX_BYTES:
            raise _refusal(path, f"it is larger than the limit of {MAX_BYTES // 2**20} MB")
        text = path.read_bytes()
        if b"<!DOCTYPE" in text or b"xmlns" in text:
            raise _refusal(path, "it holds XML that GDAL does not write")
        return ElementTree.fromstring(text)
    except UnreadableScene:
        raise
    except (OSError, ElementTree.ParseError, LookupError, ValueError) as error:  # or its encoding
        raise UnreadableScene(f"{path} is truncated, damaged or not a VRT: {error}.") from error


def _source(vrt: Path, element: ElementTree.Element) -> Path:
    name = element.text or ""
    if name.startswith("/vsi") or ":" in name[2:] or "<" in name:
        raise _refusal(vrt, f"its source '{name}' is not a local file")
    relative = {key.lower(): value for key, value in element.attrib.items()}.get("relativetovrt")
    return vrt.resolve().parent / name if relative == "1" else Path(name).absolute()


def _check_source(vrt: Path, source: Path, depth: int) -> None:
    if not os.path.isfile(source):  # which, unlike Path's, takes a name of any length
        raise UnreadableScene(f"{vrt} is made of {source}, which does not exist.")
    if is_vrt(source):
        if depth == MAX_DEPTH:
            raise _refusal(vrt, f"it lies more than {MAX_DEPTH} VRTs deep")
        vrt_sources(source, depth + 1)
        return
    with source.open("rb") as file:
        head = file.read(1024)
    if not head.startswith(SIGNATURES) or b"<VRTDataset" in head:
        raise _refusal(vrt, f"its source {source} is not an image of a format that changen reads")


def _refusal(path: Path, cause: str) -> UnreadableScene:
    return UnreadableScene(
        f"{path} is a VRT that changen does not open: {cause}. Make a GeoTIFF of it with "
        "gdal_translate."
    )
