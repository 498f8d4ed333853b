"""However a file was saved, it gives the same tile as a clean one."""

import struct
import unicodedata
import zlib

import numpy as np
import PIL.Image
import pytest
import rasterio
from builders import land_cover, paletted, save, save_tiff, scene, source_at, whole_tiles

from changen import ChangenError
from changen.common.tiles import Window
from changen.imagery.labels.legend import DUBAI
from changen.imagery.rasters.photo import Photo
from changen.imagery.rasters.raster import Raster

IMAGE, MASK = scene()
OPAQUE = np.full_like(MASK, 255)
WHOLE = Window(0, 0, 112, 96)


def rotated_jpeg(path):
    exif = PIL.Image.Exif()
    exif[0x0112] = 6
    return save(path.with_suffix(".jpg"), np.rot90(IMAGE), exif=exif, quality=100, subsampling=0)


IMAGES = {
    "tiff": lambda path: save_tiff(path, IMAGE),
    "16-bit, full range": lambda path: save_tiff(path, IMAGE.astype(np.uint16) * 257),
    "11-bit": lambda path: save_tiff(path, IMAGE.astype(np.uint16) * 8),
    "0-255 in int16": lambda path: save_tiff(path, IMAGE.astype(np.int16)),
    "float 0-1": lambda path: save_tiff(path, (IMAGE / 255).astype(np.float32)),
    "float 0-255": lambda path: save_tiff(path, IMAGE.astype(np.float64)),
    "near-infrared": lambda path: save_tiff(
        path, np.dstack([IMAGE, MASK]), alpha="unspecified", photometric="minisblack"
    ),
    "alpha": lambda path: save(path.with_suffix(".png"), np.dstack([IMAGE, OPAQUE])),
    "tRNS": lambda path: save(
        path.with_suffix(".png"), IMAGE, transparency=tuple(IMAGE[0, 0].tolist())
    ),
    "webp": lambda path: save(path.with_suffix(".webp"), IMAGE, lossless=True),
    "bmp": lambda path: save(path.with_suffix(".bmp"), IMAGE),
}
MASKS = {
    "0/1": lambda path: save(path, MASK),
    "1-bit": lambda path: save(path, MASK > 0),
    "16-bit": lambda path: save(path, MASK.astype(np.uint16) * 65535),
    "rgb": lambda path: save(path, np.dstack([MASK * 255] * 3)),
    "rgba": lambda path: save(path, np.dstack([OPAQUE] * 3 + [MASK * 255])),
    "red": lambda path: save(path, np.dstack([MASK * 255, MASK * 0, MASK * 0])),
    "palette": lambda path: save(path, paletted(MASK, [(0, 0, 0), (128, 0, 0)])),
    "palette, white first": lambda path: save(path, paletted(1 - MASK, [(255,) * 3, (0,) * 3])),
    "jpeg": lambda path: save(path.with_suffix(".jpg"), MASK * 255, quality=85),
    "float": lambda path: save_tiff(path.with_suffix(".tif"), MASK.astype(np.float32)),
    "no-data 0": lambda path: save_tiff(path.with_suffix(".tif"), MASK * 255, nodata=0),
}


@pytest.mark.parametrize("form", IMAGES)
def test_images(tmp_path, form):
    image, no_data = Photo(Raster(IMAGES[form](tmp_path / "a.tif"))).read(WHOLE)
    assert np.array_equal(image, IMAGE)
    assert not no_data.any()


def test_exif_rotation_is_applied(tmp_path):
    image, _ = Photo(Raster(rotated_jpeg(tmp_path / "a"))).read(WHOLE)
    assert np.abs(image.astype(int) - IMAGE).mean() < 1


def test_grey_fills_three_channels(tmp_path):
    image, _ = Photo(Raster(save(tmp_path / "a.png", IMAGE[..., 0]))).read(WHOLE)
    assert np.array_equal(image, IMAGE[..., [0, 0, 0]])


def test_sensor_values_are_stretched_alike_in_every_window(tmp_path):
    values = np.linspace(100, 2000, 96 * 112).reshape(96, 112).astype(np.uint16)
    photo = Photo(Raster(save_tiff(tmp_path / "a.tif", values)))
    whole, part = photo.read(WHOLE)[0], Window(10, 40, 30, 20)
    assert (whole.min(), int(np.median(whole)), whole.max()) == (0, 127, 255)
    assert np.array_equal(photo.read(part)[0], whole[part.slices])
    assert photo.conversion.description.startswith("stretched from 118")


@pytest.mark.parametrize("form", MASKS)
def test_binary_masks(tmp_path, form):
    save(tmp_path / "images/a.png", IMAGE)
    MASKS[form](tmp_path / "masks/a.png")
    assert np.array_equal(whole_tiles(tmp_path)[0].mask, MASK)


def test_class_ids_survive_lossless_webp_and_are_refused_as_jpeg(tmp_path):
    ids, path = land_cover(0), tmp_path / "masks/a.webp"
    save(tmp_path / "images/a.png", IMAGE[:, :96])
    save(path, ids, lossless=True)
    assert np.array_equal(whole_tiles(tmp_path)[0].mask, ids)
    save(path, ids, format="JPEG")
    with pytest.raises(ChangenError, match="lossy format"):
        whole_tiles(tmp_path)


def test_255_beside_ids_is_ignore_in_every_file(tmp_path):
    for name, mask in [("a", MASK.copy()), ("b", MASK * 0)]:
        mask[-9:] = 255
        save(tmp_path / f"images/{name}.png", IMAGE)
        save(tmp_path / f"masks/{name}.png", mask)
    assert [np.unique(tile.mask).tolist() for tile in whole_tiles(tmp_path)] == [
        [0, 1, 255],
        [0, 255],
    ]


@pytest.mark.parametrize("form", ["ids", "rgb", "shuffled palette", "decorative palette"])
def test_class_masks(tmp_path, form):
    ids = land_cover(0)
    colours = np.array([list(colour.to_bytes(3)) for colour in DUBAI.colours], np.uint8)
    stored = {
        "ids": ids,
        "rgb": colours[ids],
        "shuffled palette": paletted(5 - ids, colours[::-1].tolist()),
        "decorative palette": paletted(ids, (255 - colours).tolist()),
    }
    save(tmp_path / "images/a.png", IMAGE[:, :96])
    save(tmp_path / "masks/a.png", stored[form])
    assert np.array_equal(whole_tiles(tmp_path)[0].mask, ids)


@pytest.mark.parametrize(
    ("name", "text"),
    [
        ("classes.txt", "ground #102030\nRoof #ff0000\n"),
        ("Classes.CSV", "Our classes\r\nid;name;r;g;b\r\n1;roof;255;0;0\r\n0;ground;16;32;48\r\n"),
        ("classes.yaml", "ground: '#102030'\nroof: [255, 0, 0]\n"),
        (
            "classes.json",
            '{"classes": [{"title": "Ground", "color": "#102030"}, '
            '{"title": "roof", "color": "#FF0000"}]}',
        ),
    ],
)
def test_colours_need_a_class_list(tmp_path, name, text):
    save(tmp_path / "images/a.png", IMAGE)
    save(tmp_path / "masks/a.png", np.array([[16, 32, 48], [255, 0, 0]], np.uint8)[MASK])
    with pytest.raises(ChangenError, match=r"a\.png holds colours .* #102030, #FF0000"):
        source_at(tmp_path)
    (tmp_path / name).write_text(text, encoding="utf-16")
    assert source_at(tmp_path).legend.names == ("ground", "roof")
    assert np.array_equal(whole_tiles(tmp_path)[0].mask, MASK)


@pytest.mark.parametrize("form", ["black", "alpha", "declared", "nan"])
def test_no_data_becomes_ignore(tmp_path, form):
    gap = np.zeros(MASK.shape, bool)
    gap[:, 90:] = True
    fill = {"black": 0, "declared": -9999, "nan": np.nan}.get(form, IMAGE)
    pixels = np.where(gap[..., None], fill, IMAGE.astype(np.float32))
    pixels[0, 0] = 0  # a black pixel in a shadow is data
    if form == "alpha":
        save(tmp_path / "images/a.png", np.dstack([pixels, ~gap * 255]).astype(np.uint8))
    else:
        save_tiff(tmp_path / "images/a.tif", pixels, nodata=-9999 if form == "declared" else None)
    save(tmp_path / "masks/a.png", MASK)
    [tile] = whole_tiles(tmp_path)
    assert np.array_equal(tile.mask, np.where(gap, 255, MASK))
    assert np.array_equal(tile.image[1:], IMAGE[1:] * ~gap[1:, :, None])


@pytest.mark.parametrize(
    ("image", "mask"),
    [
        ("Images/A.PNG", "Labels/a.TIF"),
        ("image/a.png", "gt/a_mask.png"),
        ("train/img/city/a.png", "train/mask/city/a.png"),
        ("images/city/a.png", "masks/a.png"),
        ("train_images/a_sat.png", "train_masks/a_mask.png"),
        ("a.png", "a_mask.png"),
        ("images/a.png", "masks/a.png.png"),
        (
            "images/Côte d'Or #1 [x]?!.v2.png",
            unicodedata.normalize("NFD", "masks/Côte d'Or #1 [x]?!.v2.png"),
        ),
    ],
)
def test_names_and_folders(tmp_path, image, mask):
    for path in (save(tmp_path / image, IMAGE), save(tmp_path / mask, MASK)):
        for stray in (".DS_Store", "Thumbs.db", f"._{path.name}", f"{path.name}.aux.xml"):
            path.with_name(stray).write_bytes(b"\0stray")
    save(tmp_path / "__MACOSX" / image, IMAGE)
    [tile] = whole_tiles(tmp_path)
    assert not source_at(tmp_path).unpaired
    assert np.array_equal(tile.image, IMAGE)
    assert np.array_equal(tile.mask, MASK)


def test_two_masks_for_one_image_are_both_named(source):
    save(source / "masks/s1.tif", MASK)
    assert "masks/s1.png, masks/s1.tif" in source_at(source).unpaired["images/s1.png"]


def test_a_link_to_a_parent_folder_is_not_followed_for_ever(source):
    (source / "images/loop").symlink_to(source)
    assert len(source_at(source).scenes) == 4


@pytest.mark.parametrize("suffix", [".png", ".jpg", ".tif", ".webp"])
def test_truncated_files_are_never_read_as_whole(tmp_path, suffix):
    path = save(tmp_path / f"cut{suffix}", IMAGE)
    path.write_bytes(path.read_bytes()[: path.stat().st_size * 2 // 3])
    with pytest.raises(ChangenError, match=f"cut{suffix} is truncated"):
        Raster(path).read(WHOLE)


def test_a_file_that_points_to_another_is_not_followed(tmp_path):
    other = save(tmp_path / "other.png", IMAGE)
    (tmp_path / "a.tif").write_text(
        '<VRTDataset rasterXSize="112" rasterYSize="96"><VRTRasterBand dataType="Byte" band="1">'
        f"<SimpleSource><SourceFilename>{other}</SourceFilename></SimpleSource>"
        "</VRTRasterBand></VRTDataset>"
    )
    with pytest.raises(ChangenError, match="not an image"):
        Raster(tmp_path / "a.tif")


def test_an_oversize_file_is_refused_from_its_header(tmp_path):
    data = bytearray(save(tmp_path / "a.png", IMAGE).read_bytes())
    data[16:24] = struct.pack(">II", 60_000, 50_000)
    data[29:33] = struct.pack(">I", zlib.crc32(data[12:29]))
    (tmp_path / "a.png").write_bytes(data)
    with pytest.raises(ChangenError, match=r"60,000 x 50,000 px .* limit"):
        Raster(tmp_path / "a.png")


def test_a_huge_geotiff_is_read_by_window(tmp_path):
    place, side = Window(29_000, 15_000, 112, 96), 30_000
    with rasterio.open(
        tmp_path / "a.tif", "w", "GTiff", side, side, 3, dtype="uint8", tiled=True, sparse_ok=True
    ) as file:
        file.write(IMAGE.transpose(2, 0, 1), window=rasterio.windows.Window(*place))
    raster = Raster(tmp_path / "a.tif")
    assert raster.windowed
    assert np.array_equal(Photo(raster).read(place)[0], IMAGE)
