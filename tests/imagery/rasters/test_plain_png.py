import sys

import numpy as np
import PIL.Image
import pytest
from builders import run, scene

from changen.common.errors import UnreadableScene
from changen.imagery.labels.masks import marked_png
from changen.imagery.rasters.raster import Raster

TOLD = "count dtype nodata roles band_names has_gaps georeferencing marks_ignore lossy width height"


def assert_read_alike(path):
    """With side files, GDAL reads it."""
    ours, gdals = Raster(path, side_files=False), Raster(path)
    assert {name: getattr(ours, name) for name in TOLD.split()} == {
        name: getattr(gdals, name) for name in TOLD.split()
    }
    assert np.array_equal(ours.palette, gdals.palette)
    assert np.array_equal(ours.read(ours.whole), gdals.read(gdals.whole))


@pytest.mark.parametrize("mode", ["1", "L", "LA", "RGB", "RGBA", "P", "I;16"])
def test_every_mode_reads_as_gdal_reads_it(tmp_path, mode):
    image = PIL.Image.fromarray(scene()[0])
    (image.convert("L") if mode == "I;16" else image).convert(mode).save(tmp_path / "a.png")
    assert_read_alike(tmp_path / "a.png")


@pytest.mark.parametrize("options", [{"bits": 1}, {"bits": 2}, {"bits": 4}, {"transparency": 1}])
def test_small_palettes_and_marks_do_too(tmp_path, options):
    PIL.Image.fromarray(scene()[0]).quantize(2).save(tmp_path / "a.png", **options)
    assert_read_alike(tmp_path / "a.png")
    (tmp_path / "b.png").write_bytes(marked_png(scene()[1]))
    assert_read_alike(tmp_path / "b.png")


@pytest.mark.parametrize("end", [40, 3000, -17])
def test_damage_is_found(tmp_path, end):
    PIL.Image.fromarray(scene()[0]).save(path := tmp_path / "a.png")
    content = bytearray(path.read_bytes())
    content[end] ^= 1
    for damaged in (content, content[:3000]):
        path.write_bytes(damaged)
        with pytest.raises(UnreadableScene, match="truncated, damaged"):
            Raster(path, side_files=False).require_whole()


def test_a_source_of_pngs_is_read_without_rasterio(source):
    script = f"""
import sys
from changen.imagery.open_source import open_source
from changen.imagery.settings import SourceSettings
from changen.imagery.source import source_range
from changen.imagery.tiling import TileReader
source = open_source(SourceSettings(source={str(source)!r}))
assert TileReader(source, 64, 0).tile(0).mask.any() and source_range(source) is None
assert "rasterio" not in sys.modules
"""
    run(sys.executable, "-c", script)
