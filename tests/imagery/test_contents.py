import os
import shutil

import pytest
import rasterio.shutil
import shapely.affinity
from builders import source_at
from gis import BUILDINGS, HOUSE, IMAGE, geotiff, on_map, vector, write

from changen.imagery import contents


def fingerprints(root):
    source = source_at(root)
    return source.fingerprint(), source.content_fingerprint()


@pytest.fixture
def root(tmp_path):
    for name in "ab":
        geotiff(tmp_path / f"data/images/{name}.tif")
        geotiff(tmp_path / f"data/masks/{name}.tif", BUILDINGS)
    return tmp_path / "data"


@pytest.fixture(params=["small", "large"])
def reads(request, monkeypatch):
    """The files that are opened. A large source's images are sampled, and its digest is kept."""
    if request.param == "large":
        for name, value in {"UNCACHED_FILES": 0, "BUDGET_BYTES": 0, "BLOCK_BYTES": 64}.items():
            monkeypatch.setattr(contents, name, value)
        monkeypatch.setattr(contents, "LEAST_IMAGE_BYTES", 256)
    opened, sampled = [], contents.digest_of_share
    monkeypatch.setattr(contents, "digest_of_share", lambda one: opened.append(one) or sampled(one))
    return opened


@pytest.mark.parametrize("edited", ["images", "masks"])
def test_other_contents_of_the_same_size_and_time_are_noticed(root, reads, edited):
    path, one_pixel = root / edited / "b.tif", BUILDINGS.copy()
    one_pixel[50, 50] = 1
    (names, held), status = fingerprints(root), path.stat()
    geotiff(path, IMAGE[::-1] if edited == "images" else one_pixel)
    os.utime(path, ns=(status.st_atime_ns, status.st_mtime_ns))
    assert fingerprints(root)[0] == names
    assert fingerprints(root)[1] != held


def test_a_copy_has_the_same_fingerprint(root, reads, tmp_path):
    copy = shutil.copytree(root, tmp_path / "copy", copy_function=shutil.copyfile)
    assert fingerprints(copy) == fingerprints(root)


@pytest.mark.parametrize("reads", ["large"], indirect=True)
def test_a_large_source_is_read_once_and_needs_no_cache(root, reads, monkeypatch):
    first = fingerprints(root)
    assert (fingerprints(root), len(reads)) == (first, 4)
    monkeypatch.setenv("CHANGEN_CACHE", str(root / "images/a.tif"))
    assert (fingerprints(root), len(reads)) == (first, 8)


def test_files_behind_vrts_world_files_and_polygons_count_but_a_viewers_notes_do_not(tmp_path):
    root = tmp_path / "data"
    vector(root / "map.shp", [on_map(HOUSE)])
    rasterio.shutil.copy(geotiff(tmp_path / "far.tif"), root / "a.vrt", driver="VRT")
    write(root / "a.wld", "0.5\n0\n0\n-0.5\n500000.25\n4999999.75\n")
    seen = [fingerprints(root)[1]]
    write(root / "a.vrt.aux.xml", "<PAMDataset/>")
    assert fingerprints(root)[1] == seen[0]
    for edit in (
        lambda: geotiff(tmp_path / "far.tif", IMAGE[::-1]),
        lambda: write(root / "a.wld", "0.5\n0\n0\n-0.5\n500009.25\n4999999.75\n"),
        lambda: vector(root / "map.shp", [shapely.affinity.translate(on_map(HOUSE), 1)]),
    ):
        edit()
        seen.append(fingerprints(root)[1])
    assert len(set(seen)) == 4
