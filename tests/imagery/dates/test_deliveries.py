"""A date's folder, as providers deliver it."""

import numpy as np
import pytest
from builders import save
from gis import geotiff, grid
from towns import AFTER, BEFORE

from changen import ChangenError
from changen.imagery.dates.two_dates import TwoDates

RED, GREEN, BLUE = AFTER.transpose(2, 0, 1).astype(np.uint16)
MASK = np.ones_like(AFTER[..., 0])
MS = np.dstack([BLUE, GREEN, RED, GREEN])[::4, ::4]


def delivered(folder, files):
    """A smaller array covers the same ground in coarser pixels."""
    for name, pixels in files.items():
        if name.endswith(".png"):
            save(folder / name, pixels)
        else:
            geotiff(folder / f"{name}.tif", pixels, grid(size=128 / pixels.shape[1]))
    return folder


def later(folder, **settings):
    dates = TwoDates(geotiff(folder.parent / "before.tif", BEFORE), folder, **settings)
    return dates.read(dates.grid.whole)[1], " ".join(dates.notes)


def bands(pattern, names):
    return {
        pattern.format(name): one
        for name, one in zip(names.split(), (RED, GREEN, BLUE), strict=True)
    }


SENTINEL = bands("R10m/T33_{}_10m", "B04 B03 B02") | {"R10m/T33_B08_10m": GREEN}
COARSE = {f"R20m/T33_{name}_20m": BLUE[::2, ::2] for name in ("B02", "B03", "B04", "B8A", "SCL")}
DELIVERIES = {
    "sentinel-2": SENTINEL | COARSE | {"R10m/T33_AOT_10m": BLUE, "QI_DATA/MSK_CLDPRB": MASK},
    "its true colour": SENTINEL | {"R10m/T33_TCI_10m": AFTER, "R20m/T33_TCI_20m": AFTER[::2, ::2]},
    "landsat": bands("LC08_SR_{}", "B4 B3 B2") | {"LC08_QA_PIXEL": BLUE, "LC08_ST_B10": RED},
    "colour words": bands("{}", "red green blue") | {"nir": RED, "thumbnail.png": AFTER[::9, ::9]},
    "maxar": {"10-clouds": MASK[::4, ::4], "10-ms": MS, "10-pan": RED, "10-visual": AFTER},
    "planet": {"a_3B_AnalyticMS": AFTER, "a_3B_udm2": np.dstack([MASK] * 8)},
    "masks": {"tiles/a": AFTER, "Masks/a": np.dstack([MASK] * 3), "0_overview": AFTER[::4, ::4]},
    "a copy": {"a": AFTER, "a copy": AFTER},
}


@pytest.mark.parametrize("name", DELIVERIES)
def test_the_picture_is_found(tmp_path, name):
    image, notes = later(delivered(tmp_path / "date", DELIVERIES[name]))
    assert np.array_equal(image, AFTER)
    assert ("passed over" in notes) == (name != "a copy")


@pytest.mark.parametrize(
    ("files", "said"),
    [
        ({"june": BEFORE, "july": AFTER}, "july.tif and june.tif .* same ground"),
        ({"a": AFTER[::4, ::4], "b": AFTER}, "same ground"),
        ({"a": MASK, "b": AFTER}, "same ground"),
        (bands("scene_{}", "1 2 3"), "gdalbuildvrt"),
        (bands("scene_{}", "B3 B2 B1"), "--bands"),
    ],
)
def test_what_names_do_not_settle_is_refused(tmp_path, files, said):
    with pytest.raises(ChangenError, match=said):
        later(delivered(tmp_path / "date", files))


def test_bands_are_chosen_among_files(tmp_path):
    folder = delivered(tmp_path / "date", bands("scene_{}", "B3 B2 B1"))
    assert np.array_equal(later(folder, own_bands=(None, ("b3", "b2", "b1")))[0], AFTER)


def test_a_tile_may_be_named_like_a_mask_or_a_band(tmp_path):
    for name, x in (("St_Cloud", 0), ("sheet_B2", 96), ("sheet_B3", 192)):
        geotiff(tmp_path / f"date/{name}.tif", AFTER[:, x : x + 96], grid(x=x))
    assert np.array_equal(later(tmp_path / "date")[0], AFTER)


def test_strips_that_share_a_frame_are_joined(tmp_path):
    left = (np.arange(256) < 120)[:, None]
    folder = delivered(tmp_path / "date", {"a": AFTER * left, "b": AFTER * ~left})
    assert np.array_equal(later(folder)[0], AFTER)
