import os
import time
from concurrent.futures import ThreadPoolExecutor

import pytest
import rasterio
from builders import save, scene, source_at

from changen import ChangenError
from changen.imagery import shared_listing
from changen.imagery.settings import SourceSettings


@pytest.fixture
def listings(monkeypatch):
    made, open_source = [], shared_listing.open_source

    def slowly(*arguments):
        made.append(time.sleep(0.3))
        return open_source(*arguments)

    monkeypatch.setattr(shared_listing, "open_source", slowly)
    return made


def shared(source):
    return shared_listing.open_shared_source(SourceSettings(source=source), processes=4)


def test_ranks_that_start_together_list_once_and_a_later_run_lists_anew(source, listings):
    with ThreadPoolExecutor(4) as ranks:
        found = list(ranks.map(shared, [source] * 4))
    assert len(listings) == 1
    assert all(one == source_at(source) for one in found)
    assert {one.fingerprint() for one in found} == {source_at(source).fingerprint()}
    (source / "masks/s3.png").unlink()
    assert len(shared(source).scenes) == 3


def test_an_arrays_tasks_share_a_listing_and_still_notice_a_changed_file(
    source, listings, monkeypatch
):
    monkeypatch.setenv("SLURM_ARRAY_JOB_ID", "7")
    shared(source)
    save(source / "images/s0.png", scene(9)[0])
    with pytest.raises(ChangenError, match="has changed"):
        shared(source).require_unchanged(0)
    assert len(listings) == 1
    monkeypatch.setenv("SLURM_ARRAY_JOB_ID", "8")
    shared(source).require_unchanged(0)


def test_side_files_are_looked_for_only_where_there_are_some(source, monkeypatch):
    seen, open_raster = [], rasterio.DatasetReader

    def noting(*given, **options):
        seen.append(rasterio.env.getenv().get("GDAL_DISABLE_READDIR_ON_OPEN"))
        return open_raster(*given, **options)

    def looks():
        found = source_at(source)
        seen.clear()
        found.open_image(found.scenes[0])
        return any(one != "EMPTY_DIR" for one in seen)

    monkeypatch.setattr(rasterio, "DatasetReader", noting)

    assert not looks()
    (source / "images/s1.pgw").write_text("1\n0\n0\n-1\n5\n5\n")
    assert looks()


@pytest.mark.parametrize("form", ["folders", "lists"])
def test_split_keeps_held_out_scenes_out(tmp_path, form):
    for split in ("tier1", "tier3", "hold"):
        place = split if form == "folders" else "region"
        save(tmp_path / place / f"images/{split}_1.png", scene()[0])
        save(tmp_path / place / f"masks/{split}_1.png", scene()[1])
        if form == "lists":
            (tmp_path / f"{split}.txt").write_text(f"{split}_1.tif\r\n")
    chosen = source_at(tmp_path, split="train,Tier3").scenes
    assert [os.path.basename(one.image) for one in chosen] == ["tier1_1.png", "tier3_1.png"]
    with pytest.raises(ChangenError, match="no folder or list 'val'"):
        source_at(tmp_path, split="val")
