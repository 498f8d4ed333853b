import numpy as np
import pytest
import rasterio
from builders import change_pair
from gis import geotiff, grid

from changen import ChangenError
from changen.detectors.detector import Detector, Prediction
from changen.detectors.windows import WindowMapper
from changen.imagery.dates.two_dates import TwoDates


class Watching(Detector):
    classes, tile, overlap, gsd = (), 256, 16, (0.3, 0.6)

    def predict(self, before, after):
        self.seen = before.shape[:2]
        changed = (before.min(-1) >= 150) != (after.min(-1) >= 150)
        return Prediction(changed.astype(np.uint8), None, changed.astype(np.float32))


def mapped(tmp_path, metres):
    *images, truth = change_pair(0)
    if metres:
        images = [
            geotiff(tmp_path / f"{n}.tif", one, grid(size=metres)) for n, one in enumerate(images)
        ]
    dates, detector = TwoDates(*images), Watching()
    [piece] = WindowMapper(detector, None, None).suited_to(dates)(dates)
    return detector.seen, piece.prediction.change, truth


@pytest.mark.parametrize(
    ("metres", "seen"), [(None, (96, 112)), (0.5, (96, 112)), (0.15, (48, 56)), (1.2, (192, 224))]
)
def test_it_sees_its_own_scale_and_answers_on_the_images_grid(tmp_path, metres, seen):
    shape, change, truth = mapped(tmp_path, metres)
    assert shape == seen
    assert change.shape == truth.shape
    assert (change & truth).sum() > 0.8 * (change | truth).sum()


def test_pixels_too_coarse_to_show_a_house_are_refused(tmp_path):
    with pytest.raises(ChangenError, match="pixels of 10 m"):
        mapped(tmp_path, 10)


@pytest.mark.parametrize("gsd", [None, 1])
@pytest.mark.parametrize("order", [1, -1])
def test_one_coarse_date_is_refused_at_any_scale_of_reading(tmp_path, order, gsd):
    image = change_pair(0)[0]
    fine = geotiff(tmp_path / "fine.tif", image, grid())
    coarse = geotiff(tmp_path / "coarse.tif", image[::16, ::16], grid(size=8))
    dates = TwoDates(*[fine, coarse][::order], gsd=gsd)
    with pytest.raises(ChangenError, match="pixels of 8 m"):
        WindowMapper(Watching(), None, None).suited_to(dates, rescale=not gsd)


@pytest.mark.parametrize(("placed", "seen"), [(False, (48, 56)), (True, (96, 112))])
def test_a_stated_pixel_size_counts_unless_the_images_know_better(tmp_path, caplog, placed, seen):
    images = change_pair(0)[:2]
    if placed:
        images = [geotiff(tmp_path / f"{n}.tif", one) for n, one in enumerate(images)]
    dates, detector = TwoDates(*images, pixel_size=0.15), Watching()
    list(WindowMapper(detector, None, None).suited_to(dates)(dates))
    assert (detector.seen, "not used" in caplog.text) == (seen, placed)


def test_gsd_starts_from_the_stated_size_and_not_from_a_made_up_grid(tmp_path):
    made_up = rasterio.Affine(1, 0, 0, 0, -1, 96)
    image = geotiff(tmp_path / "a.tif", change_pair(0)[0], made_up, None)
    dates = TwoDates(image, image, gsd=0.5, pixel_size=0.25)
    assert (dates.metres, dates.height, dates.width) == ((0.5, 0.5), 48, 56)
    with pytest.raises(ChangenError, match="would resize"):
        TwoDates(image, image, gsd=0.5, pixel_size=0.001)


@pytest.mark.parametrize("gsd", [None, 2])
def test_the_limit_holds_for_a_stated_pixel_size(gsd):
    dates = TwoDates(*change_pair(0)[:2], gsd=gsd, pixel_size=10)
    with pytest.raises(ChangenError, match="pixels of 10 m"):
        WindowMapper(Watching(), None, None).suited_to(dates, rescale=not gsd)
