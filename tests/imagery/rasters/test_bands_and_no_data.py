import json

import numpy as np
import pytest
import rasterio
import rasterio.shutil
from builders import read_samples, save, source_at, whole_tiles
from gis import BUILDINGS, IMAGE, geotiff, grid, write

from changen import ChangenError
from changen.imagery.rasters.raster import Raster

NOISE = np.random.default_rng(0).integers(1, 255, BUILDINGS.shape, np.uint8)
GAP = np.add.outer(np.arange(96), np.arange(112)) < 50  # a corner, as a turned mosaic has


def stack(path, order, names=()):
    """`order` spells the bands: r, g and b, and any other letter for noise."""
    bands = [IMAGE[..., "rgb".index(one)] if one in "rgb" else NOISE for one in order]
    geotiff(path, np.dstack(bands).astype(np.uint16))
    with rasterio.open(path, "r+") as file:
        for number, name in enumerate(names, 1):
            file.set_band_description(number, name)


@pytest.mark.parametrize(
    ("order", "names"),
    [
        ("xbgrxx", "B1 B2 B3 B4 B8 B11"),
        ("bgrx", "B02 B03 B04 B08"),
        ("xbgrxxx", "SR_B1 SR_B2 SR_B3 SR_B4 SR_B5 SR_B6 SR_B7"),
        ("bgrxxx", "SR_B1 SR_B2 SR_B3 SR_B4 SR_B5 SR_B7"),
        ("xbgxxrxx", "Coastal_Blue Blue Green Yellow Red-Edge Red NIR1 NIR2"),
        ("bgrx", "BAND_B BAND_G BAND_R BAND_N"),
        ("rgbx", "b1 b2 b3 b4"),
    ],
)
def test_band_descriptions_are_used(tmp_path, order, names):
    stack(tmp_path / "a.tif", order, names.split())
    assert np.array_equal(whole_tiles(tmp_path)[0].image, IMAGE)


@pytest.mark.parametrize("names", [(), ("B1", "B2", "B3", "B4", "B5")])
def test_a_stack_of_unnamed_bands_needs_them_given(tmp_path, names):
    stack(tmp_path / "a.tif", "xbgxr", names)
    with pytest.raises(ChangenError, match=r"5 bands.*--bands"):
        source_at(tmp_path)
    assert np.array_equal(
        whole_tiles(tmp_path, bands="b5,b3,b2" if names else (5, 3, 2))[0].image, IMAGE
    )
    for bands, message in [("9,3,2", "no band '9'"), ("1,2", "takes three")]:
        with pytest.raises(ChangenError, match=message):
            whole_tiles(tmp_path, bands=bands)


def test_a_set_begun_on_a_stacks_first_three_bands_resumes(synth, source, tmp_path):
    (source / "images/s0.png").unlink()
    stack(source / "images/s0.tif", "rgbxx")
    synth(tmp_path / "out", "--bands", "1,2,3", "--n", 2)
    stored = json.loads((tmp_path / "out/manifest.json").read_text())
    del stored["settings"]["bands"], stored["recipe"]
    write(tmp_path / "out/manifest.json", stored)
    for count in (4, 6):
        synth(tmp_path / "out", "--n", count)


@pytest.mark.parametrize("windowed", [False, True])
@pytest.mark.parametrize("form", ["mask band", "side mask", "white", "16-bit white"])
def test_masked_and_white_filled_ground_is_no_data(tmp_path, monkeypatch, form, windowed):
    monkeypatch.setattr("changen.imagery.rasters.raster.SMALL_BYTES", 0 if windowed else 2**25)
    pixels = IMAGE.astype(np.uint16) * 257 if "16" in form else IMAGE.copy()
    white = np.iinfo(pixels.dtype).max
    pixels[GAP], pixels[50:70, 50:70] = white if "white" in form else 7, white
    geotiff(tmp_path / "a.tif", pixels)
    if "mask" in form:
        internal = rasterio.Env(GDAL_TIFF_INTERNAL_MASK=form == "mask band")
        with internal, rasterio.open(tmp_path / "a.tif", "r+") as file:
            file.write_mask(~GAP)
    [tile] = whole_tiles(tmp_path)
    assert np.array_equal(tile.no_data, GAP)
    assert np.array_equal(tile.image[80:], IMAGE[80:])


def test_a_white_roof_at_the_edge_is_data(tmp_path):
    pixels = IMAGE.copy()
    pixels[:20, 30:60] = 255
    save(tmp_path / "a.png", pixels)
    assert not whole_tiles(tmp_path)[0].no_data.any()


def vrt_of(*bands):
    sources = "".join(
        f'<VRTRasterBand dataType="Byte" band="{number}"><SimpleSource><SourceFilename '
        f'relativeToVRT="1">{name}</SourceFilename></SimpleSource></VRTRasterBand>'
        for number, name in enumerate(bands, 1)
    )
    return f'<VRTDataset rasterXSize="112" rasterYSize="96">{sources}</VRTDataset>'


def test_a_stacking_vrt_stands_in_for_its_bands_and_a_mosaic_for_nothing(tmp_path):
    for number, name in enumerate("rgb"):
        geotiff(tmp_path / f"{name}.tif", IMAGE[..., number])
    write(tmp_path / "stack.vrt", vrt_of("r.tif", "g.tif", "b.tif"))
    rasterio.shutil.copy(geotiff(tmp_path / "tile.tif"), tmp_path / "mosaic.vrt", driver="VRT")
    tiles = whole_tiles(tmp_path)
    assert [tile.source for tile in tiles] == ["stack.vrt", "tile.tif"]
    assert np.array_equal(tiles[0].image, IMAGE)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (vrt_of("/vsimem/a.tif"), "not a local file"),
        (vrt_of("NETCDF:a.nc:band"), "not a local file"),
        (vrt_of("absent.tif"), "does not exist"),
        (vrt_of("service.tif"), "not an image"),
        (vrt_of("a.vrt"), "VRTs deep"),
        (vrt_of("b.tif").replace("band=", 'subClass="VRTRawRasterBand" band='), "VRTRawRasterBand"),
        (vrt_of("b.tif")[:-9], "damaged"),
        (f'<?xml version="1.0" encoding="u9tf-8"?>{vrt_of("b.tif")}', "unknown encoding"),
        (vrt_of("b" * 300), "does not exist"),
    ],
)
def test_a_vrt_of_anything_but_local_images_is_refused(tmp_path, text, message):
    geotiff(tmp_path / "b.tif")
    write(tmp_path / "service.tif", "<GDAL_WMS/>")
    with pytest.raises(ChangenError, match=message):
        Raster(write(tmp_path / "a.vrt", text))


def test_gsd_brings_each_file_to_one_scale(changen, tmp_path):
    for name, times in (("drone", 10), ("satellite", 1)):
        for folder, pixels in (("images", IMAGE), ("masks", BUILDINGS)):
            fine = pixels[:, :96].repeat(times, 0).repeat(times, 1)
            geotiff(tmp_path / f"data/{folder}/{name}.tif", fine, grid(size=0.5 / times))
    command = ("synth", "--source", tmp_path / "data", "--method", "pseudo-pair", "--size", 96)
    changen(*command, "--n", 2, "--gsd", 0.5, "--out", tmp_path / "out")
    for sample in read_samples(tmp_path / "out"):
        assert np.array_equal(sample["t1.png"], IMAGE[:, :96])
        assert np.array_equal(sample["t1_mask.png"], BUILDINGS[:, :96])
    assert "gsd" in changen(*command, "--n", 2, "--gsd", 1, "--out", tmp_path / "out", code=2).err


@pytest.mark.parametrize(
    ("crs", "transform"),
    [
        ("EPSG:4326", rasterio.Affine(8.993e-6, 0, 10, 0, -4.497e-6, 60)),
        ("EPSG:3857", rasterio.Affine(1, 0, 0, 0, -1, 8_399_738)),
        ("EPSG:2263", rasterio.Affine(1.6404, 0, 980_000, 0, -1.6404, 200_000)),
    ],
    ids=["degrees", "web mercator", "feet"],
)
def test_a_pixels_size_is_measured_on_the_ground(tmp_path, crs, transform):
    raster = Raster(geotiff(tmp_path / "a.tif", IMAGE, transform, crs))
    assert raster.rescaling_to(0.25) == pytest.approx((2, 2), rel=0.005)
    with pytest.raises(ChangenError, match="does not say how large"):
        Raster(save(tmp_path / "a.png", IMAGE)).rescaling_to(0.5)


def test_an_overexposed_hall_along_a_whole_side_is_data(tmp_path):
    pixels = IMAGE.copy()
    pixels[:, :60] = 255
    assert (
        whole_tiles(save(tmp_path / "fill/a.jpg", pixels, quality=90).parent)[0]
        .no_data[:, :50]
        .all()
    )
    pixels[10::20, 10:60:20] = 200  # vents
    assert not whole_tiles(save(tmp_path / "hall/a.png", pixels).parent)[0].no_data.any()
