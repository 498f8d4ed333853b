"""Parts of a JPEG must be the very pixels of the whole, with the same verdict on damage."""

import tarfile

import cv2
import numpy as np
import pytest
from builders import save, source_at

from changen.common.errors import UnreadableScene
from changen.common.tiles import Window
from changen.imagery.rasters import jpeg_parts
from changen.imagery.rasters.raster import Raster
from changen.imagery.tiling import Framing, TileReader
from changen.segmenters.cache import SegmentCache
from changen.segmenters.regions import RegionSegmenter

pytestmark = pytest.mark.skipif(not jpeg_parts.library(), reason="libjpeg-turbo is absent")
HEIGHT, WIDTH = 611, 737
WINDOWS = [Window(0, 0, 50, 40), Window(320, 256, 64, 64), Window(WIDTH - 37, HEIGHT - 9, 37, 9)]


@pytest.fixture(autouse=True)
def _small_files_too(monkeypatch):
    monkeypatch.setattr(jpeg_parts, "LEAST_PIXELS", 0)


@pytest.fixture
def wholes(monkeypatch):
    """The names of the files that were decoded whole."""
    names, whole = set(), Raster._whole
    monkeypatch.setattr(Raster, "_whole", lambda self: names.add(self.name) or whole(self))
    return names


def colourful(seed=0):
    coarse = np.random.default_rng(seed).integers(0, 220, (200, 240, 3), np.uint8)
    return cv2.resize(coarse, (WIDTH, HEIGHT))


def write(path, kind):
    if kind in ("411", "420", "422", "440", "444"):
        sampling = getattr(cv2, f"IMWRITE_JPEG_SAMPLING_FACTOR_{kind}")
        cv2.imwrite(str(path), colourful(), [cv2.IMWRITE_JPEG_SAMPLING_FACTOR, sampling])
        return path
    options = {
        "restarts": {"restart_marker_blocks": 5},
        "optimised": {"optimize": True},
        "rgb": {"keep_rgb": True},
        "progressive": {"progressive": True},
        "turned": {
            "exif": b"Exif\0\0MM\0*\0\0\0\x08\0\x01\x01\x12\0\x03\0\0\0\x01\0\x03" + bytes(6)
        },
    }
    return save(
        path, colourful()[..., 0] if kind == "grey" else colourful(), **options.get(kind, {})
    )


@pytest.mark.parametrize(
    "kind",
    [
        "411",
        "420",
        "422",
        "440",
        "444",
        "grey",
        "restarts",
        "optimised",
        "rgb",
        "progressive",
        "turned",
    ],
)
def test_a_part_has_the_pixels_of_the_whole(tmp_path, wholes, kind):
    path = write(tmp_path / "scene.jpg", kind)
    raster = Raster(path)
    raster.expect(WINDOWS)
    found = [raster.read(window) for window in WINDOWS]
    assert bool(wholes) == (kind in ("progressive", "turned"))
    unexpected = Window(100, 100, 300, 300)
    for window, pixels in zip(
        [*WINDOWS, unexpected], [*found, raster.read(unexpected)], strict=True
    ):
        assert np.array_equal(pixels, Raster(path).read(window))


def test_two_unexpected_windows_take_a_pass_each_and_the_third_the_whole(tmp_path, wholes):
    raster = Raster(write(tmp_path / "scene.jpg", "420"))
    raster.expect(WINDOWS[:1])
    for number in (1, 2, 3):
        raster.read(Window(128 * number, 128, 20, 20))
        assert bool(wholes) == (number == 3)


@pytest.mark.parametrize("damage", [b"", b"\xff\xd3" + bytes(9000) + b"\xff\xd9"])
def test_damage_far_from_the_window_is_still_found(tmp_path, damage):
    path = write(tmp_path / "scene.jpg", "420")
    path.write_bytes(path.read_bytes()[:-9000] + damage)
    raster = Raster(path)
    raster.expect(WINDOWS[:1])
    with pytest.raises(UnreadableScene, match="truncated, damaged"):
        raster.read(WINDOWS[0])


def decodes_whole(source, wholes, count=2, **options):
    """Whether reading tiles ahead had to. They must be those that are read one by one."""
    quick = list(TileReader(source, 48, 0, **options).tiles(range(count)))
    had_to = bool(wholes & {str(source.root / scene.image) for scene in source.scenes})
    for tile, wanted in zip(
        quick, map(TileReader(source, 48, 0, **options).tile, range(count)), strict=True
    ):
        assert tile.window == wanted.window
        assert np.array_equal(tile.image, wanted.image)
        assert np.array_equal(tile.mask, wanted.mask)
    return had_to


@pytest.mark.parametrize("options", [{}, {"rescale": 0.7}, {"framing": Framing([1], 1.0, 1.3)}])
def test_a_reader_foresees_where_its_tiles_lie(tmp_path, wholes, options):
    save(tmp_path / "images/a.jpg", colourful())
    save(tmp_path / "masks/a.png", (colourful(1)[..., 0] > 150).astype(np.uint8))
    assert not decodes_whole(source_at(tmp_path), wholes, **options)


def test_a_reader_foresees_its_blocks(tmp_path, wholes):
    save(tmp_path / "images/a.jpg", colourful())
    (segmenter := RegionSegmenter()).block = 96
    cache = SegmentCache(segmenter)
    assert not decodes_whole(source_at(tmp_path), wholes, outliner=cache)
    assert cache.made == cache.found == 2


def test_an_archived_jpeg_is_read_in_part(tmp_path, wholes):
    (tmp_path / "source").mkdir()
    with tarfile.open(tmp_path / "source/000.tar", "w") as tar:
        tar.add(save(tmp_path / "a.jpg", colourful()), "a.jpg")
    assert not decodes_whole(source_at(tmp_path / "source"), wholes)


@pytest.mark.parametrize(
    ("white", "is_collar"), [(np.s_[:, :400], True), (np.s_[40:-40, 40:-40], False)]
)
def test_only_white_that_reaches_the_edge_needs_the_whole(tmp_path, wholes, white, is_collar):
    image = colourful()
    image[white] = 255
    save(tmp_path / "a.jpg", image)
    assert decodes_whole(source_at(tmp_path), wholes, 6) == is_collar


def test_without_the_library_the_whole_is_decoded(tmp_path, wholes, monkeypatch):
    monkeypatch.setattr(jpeg_parts, "library", lambda: None)
    save(tmp_path / "a.jpg", colourful())
    assert decodes_whole(source_at(tmp_path), wholes)
