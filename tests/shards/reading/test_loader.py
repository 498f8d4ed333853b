import json
import shutil
import tarfile
import threading
from functools import partial
from http.server import HTTPServer, SimpleHTTPRequestHandler

import numpy as np
import pytest
import torch
from builders import read_samples
from torch.utils.data import DataLoader

from changen import ChangenError, load_shards

pytestmark = pytest.mark.filterwarnings("ignore:This DataLoader will create")


@pytest.fixture
def out(synth, tmp_path):
    synth(tmp_path / "my [set] {1}", "--n", 11, "--size", 32)
    return tmp_path / "my [set] {1}"


def numbers(samples):
    return [sample.number for sample in samples]


def test_tensors_hold_what_the_shards_hold(synth, tmp_path):
    synth(tmp_path / "out", "--frames", 3)
    batch, stored = (
        next(iter(DataLoader(load_shards(tmp_path / "out"), 6))),
        read_samples(tmp_path / "out")[5],
    )
    assert (batch.images.dtype, batch.images.shape) == (torch.uint8, (6, 3, 3, 64, 64))
    assert (batch.changes.dtype, batch.changes.shape) == (torch.int64, (6, 2, 64, 64))
    assert np.array_equal(batch.images[5, 2].permute(1, 2, 0), stored["t3.png"])
    assert np.array_equal(batch.masks[5, 1], stored["t2_mask.png"])
    assert np.array_equal(batch.changes[5, 1], stored["change3.png"])
    assert batch.source[5] == stored["json"]["source"]


@pytest.mark.parametrize(("shards", "count"), [("", 11), ("000002.tar", 3)])
@pytest.mark.parametrize(("ranks", "workers"), [(2, 0), (2, 3), (4, 2)])
def test_readers_are_disjoint_complete_and_equally_long(out, shards, count, ranks, workers):
    loaders = [
        list(
            DataLoader(
                load_shards(out / shards, shuffle=True, buffer=2, rank=rank, world_size=ranks),
                2,
                num_workers=workers,
            )
        )
        for rank in range(ranks)
    ]
    assert len({tuple(len(batch.number) for batch in batches) for batches in loaders}) == 1
    seen = torch.cat([batch.number[~batch.padding] for batches in loaders for batch in batches])
    assert sorted(seen.tolist()) == list(range(11 - count, 11))


def test_the_launcher_sets_the_rank_and_the_epoch_the_order(out, monkeypatch):
    data = load_shards(out, shuffle=True)
    loader = DataLoader(data, None, num_workers=1, persistent_workers=True)
    first = numbers(loader)
    assert first == numbers(loader) != sorted(first)
    data.set_epoch(1)
    assert first != numbers(loader)
    monkeypatch.setenv("RANK", "0")
    monkeypatch.setenv("WORLD_SIZE", "2")
    assert numbers(load_shards(out, pad=False)) == [0, 1, 2, 3, 4]


def test_patterns_and_urls(out, tmp_path):
    plain = shutil.copytree(out, tmp_path / "plain")
    with HTTPServer(("127.0.0.1", 0), partial(SimpleHTTPRequestHandler, directory=plain)) as server:
        threading.Thread(target=server.serve_forever, daemon=True).start()
        url = f"http://127.0.0.1:{server.server_port}"
        assert numbers(load_shards(url)) == list(range(11))
        assert numbers(load_shards(url + "/{000001..000002}.tar", rank=1, world_size=2)) == [
            7,
            8,
            9,
            10,
        ]
        server.shutdown()
    assert numbers(load_shards(f"{plain.as_uri()}/000002.tar")) == [8, 9, 10]
    (plain / "manifest.json").unlink()
    assert numbers(load_shards(plain / "*.tar")) == list(range(11))
    with pytest.raises(ChangenError, match=r"000003\.tar does not exist"):
        load_shards(plain / "{000000..000003}.tar")


def test_a_shard_cut_between_samples_is_an_error(out):
    with tarfile.open(out / "000001.tar") as tar:
        cut = tar.getmembers()[12].offset
    (out / "000001.tar").write_bytes((out / "000001.tar").read_bytes()[:cut])
    with pytest.raises(ChangenError, match="ends after 2 of 4"):
        list(load_shards(out))


def test_other_tools_find_their_side_files(synth, tmp_path):
    import datasets

    out = tmp_path / "out"
    synth(out)
    assert json.loads((out / "sizes.json").read_text()) == {"000000.tar": 4, "000001.tar": 2}
    rows = datasets.load_dataset(str(out), split="train", cache_dir=tmp_path / "cache")
    for row, stored in zip(rows, read_samples(out), strict=True):
        assert row["json"] == stored["json"]
        assert all(np.array_equal(row[name], stored[name]) for name in ("t2.png", "change.png"))


def test_a_users_readme_is_kept(synth, tmp_path):
    (tmp_path / "out").mkdir()
    (tmp_path / "out/README.md").write_text("mine")
    synth(tmp_path / "out")
    assert (tmp_path / "out/README.md").read_text() == "mine"
