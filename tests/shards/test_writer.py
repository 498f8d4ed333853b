import io
import time

import cv2
import numpy as np
import PIL.Image
import pytest
from builders import snapshot
from hypothesis import given
from hypothesis import strategies as st
from webdataset import TarWriter

from changen.shards.sample import encode_png
from changen.shards.shard_set import ShardSet
from changen.shards.tar import stored_samples
from changen.synthesis.estimate import overlapped


@given(st.integers(1, 40), st.integers(1, 40), st.booleans())
def test_a_png_gives_every_decoder_its_pixels(height, width, turned):
    image = np.random.default_rng(width).integers(0, 256, (height, width, 3), np.uint8)
    image = np.rot90(image) if turned else image
    png = encode_png(image)
    PIL.Image.open(io.BytesIO(png)).verify()  # the sums of its chunks
    assert np.array_equal(PIL.Image.open(io.BytesIO(png)), image)
    assert np.array_equal(cv2.imdecode(np.frombuffer(png, np.uint8), cv2.IMREAD_COLOR_RGB), image)
    mask = PIL.Image.open(io.BytesIO(encode_png(image[..., 0])))
    assert (mask.mode, np.array_equal(mask, image[..., 0])) == ("L", True)


def test_the_next_shard_is_encoded_and_written_while_one_is_stored(synth, tmp_path, monkeypatch):
    synth(tmp_path / "plain", "--workers", 1)
    add = ShardSet.add

    def slow_upload(*given):
        deadline = time.monotonic() + 20
        while not list((tmp_path / "busy").glob("*000001.tar*")):
            assert time.monotonic() < deadline
            time.sleep(0.005)
        add(*given)

    monkeypatch.setattr(ShardSet, "add", slow_upload)
    synth(tmp_path / "busy", "--workers", 1)
    assert snapshot(tmp_path / "busy") == snapshot(tmp_path / "plain")


def test_a_shard_that_cannot_be_stored_leaves_no_draft(synth, tmp_path, monkeypatch):
    def refuse(*_):
        raise PermissionError(13, "Permission denied")

    monkeypatch.setattr(ShardSet, "add", refuse)
    assert "Permission denied" in synth(tmp_path / "out", "--shard-size", 2, code=2).err
    assert not list((tmp_path / "out").glob("*.tar*"))


@pytest.mark.parametrize(("workers", "cores", "ms"), [(16, 32, 10), (2, 32, 47), (16, 4, 26)])
def test_beside_a_gpu_the_slowest_stage_sets_the_pace(workers, cores, ms):
    assert overlapped(104, 10, workers, cores) == ms


def test_a_shard_has_the_bytes_that_webdataset_gives_it(synth, tmp_path):
    synth(tmp_path / "out", "--n", 4, "--workers", 2)
    shard, written = tmp_path / "out/000000.tar", io.BytesIO()
    with TarWriter(written, "changen", "changen", encoder=False, mtime=0) as tar:
        for one in stored_samples(shard):
            tar.write({"__key__": one.key} | one.members())
    assert shard.read_bytes() == written.getvalue()
