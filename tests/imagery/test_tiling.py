import gc
from collections import Counter

import numpy as np
import pytest
from builders import labelled_folder, save, scene, source_at

from changen import ChangenError
from changen.imagery.rasters.raster import Raster
from changen.imagery.scene import OpenScene
from changen.imagery.tiling import TileReader
from changen.synthesis.tile_order import tiles_in_order


def test_a_tile_is_its_window_of_its_scene(source):
    reader = TileReader(source_at(source), 48, seed=0)
    for tile in map(reader.tile, range(8)):
        image, mask = scene(int(tile.source[-5]))
        assert np.array_equal(tile.image, image[tile.window.slices])
        assert np.array_equal(tile.mask, mask[tile.window.slices])


def test_any_prefix_is_spread_evenly_over_the_scenes(source):
    reader, counts = TileReader(source_at(source), 32, seed=3), Counter()
    for index in range(20):
        counts[reader.tile(index).source] += 1
        assert max(counts.values()) == index // 4 + 1


def test_a_small_scene_is_padded_with_ignore(source):
    tile = TileReader(source_at(source), 128, seed=0).tile(0)
    assert tile.window == (0, 0, 112, 96)
    assert (tile.mask == 255).sum() == tile.no_data.sum() == 128 * 128 - 112 * 96


@pytest.mark.parametrize(("rescale", "side"), [(0.5, 64), (2, 16)])
def test_rescaling_keeps_image_and_mask_together(source, rescale, side):
    reader = TileReader(source_at(source), 32, seed=0, rescale=rescale)
    for tile in map(reader.tile, range(8)):
        assert tile.window[2:] == (side, side)
        assert np.mean((tile.image.mean(-1) > 160) == tile.mask) > 0.95


def test_a_scene_is_decoded_once_for_a_shard(source, tmp_path, monkeypatch):
    found, opened = source_at(source), Counter()
    expected = [TileReader(found, 48, seed=0).tile(index) for index in range(3, 23)]
    monkeypatch.setattr(
        "changen.imagery.source.Raster", lambda path, **_: opened.update([path]) or Raster(path)
    )
    tiles = list(tiles_in_order(TileReader(found, 48, seed=0), range(3, 23), tmp_path))
    assert set(opened.values()) == {1}
    for tile, wanted in zip(tiles, expected, strict=True):
        assert tile.window == wanted.window
        assert np.array_equal(tile.image, wanted.image)
        assert np.array_equal(tile.mask, wanted.mask)


def test_open_scenes_stay_within_their_budget(tmp_path):
    def held():
        gc.collect()
        return sum(type(one) is OpenScene for one in gc.get_objects())

    others = held()
    scene_bytes = 96 * 112 * 4
    reader = TileReader(
        source_at(labelled_folder(tmp_path, 10)), 32, 0, cache_bytes=3 * scene_bytes
    )
    for index in range(10):
        reader.tile(index)
    assert held() - others == 3


def test_a_scene_of_no_data_is_refused_by_name(tmp_path):
    save(tmp_path / "void.png", np.zeros((64, 64, 3), np.uint8))
    with pytest.raises(ChangenError, match=r"void\.png .* no-data"):
        TileReader(source_at(tmp_path), 32, seed=0).tile(0)
