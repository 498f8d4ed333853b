"""Shards in torchgeo and Lightning."""

import importlib
import math
import sys
from collections import Counter
from types import SimpleNamespace

import nbformat
import pytest
import torch
from builders import PROJECT, labelled_folder

import changen as api
from changen.shards.reading import data_module, scenes

pytestmark = [
    pytest.mark.filterwarnings("ignore:This DataLoader will create"),
    pytest.mark.filterwarnings("ignore:::lightning"),
]


@pytest.fixture(scope="module")
def pairs(tmp_path_factory):
    folder = tmp_path_factory.mktemp("pairs")
    source = labelled_folder(folder / "source", 5)
    made = {"method": "copy-paste", "n": 17, "size": 32, "shard_size": 4}
    return api.synthesize(source=source, out=folder / "pairs", **made).out


def test_a_series_gives_torchgeo_a_pair_for_each_step():
    images = torch.arange(3, dtype=torch.uint8).view(3, 1, 1, 1).expand(3, 3, 1, 2) * 100
    changes = torch.tensor([[[1, 255]], [[0, 1]]])
    series = api.ChangeSample(images, torch.zeros(3, 1, 2), changes, 0, "a.png", False)
    batch = api.torchgeo_batch([series])
    assert (batch["image"].shape, batch["image"].dtype) == ((2, 2, 3, 1, 2), torch.float32)
    assert batch["image"][:, :, 0, 0, 0].tolist() == [[0, 100], [100, 200]]
    assert batch["mask"].tolist() == [[[[1, 0]]], [[[0, 1]]]]
    assert batch["image"][:, :, 0, 0, 1].tolist() == [[0, 0], [100, 200]]  # alike where ignored
    ignoring = api.torchgeo_batch([series], ignored_as=255)
    assert ignoring["mask"].max() == 255
    assert ignoring["image"][0, :, 0, 0, 1].tolist() == [0, 100]


def test_the_splits_share_no_scene_and_are_those_of_export(pairs, tmp_path, monkeypatch):
    module = api.ShardDataModule(pairs, val_share=0.4)
    module.prepare_data()
    monkeypatch.delattr(scenes, "stored_samples")  # the other processes read no shard for it
    module.setup("fit")
    train, val = list(module.train_dataset), list(module.val_dataset)
    assert sorted(one.number for one in train + val) == list(range(17))
    held_out = {one.source for one in val}
    assert len(held_out) == 2
    assert held_out.isdisjoint(one.source for one in train)
    api.export(pairs, out=tmp_path, val_share=0.4)
    listed = (tmp_path / "list/val.txt").read_text().split()
    assert listed == [f"val_{one.number:09d}.png" for one in val]
    with pytest.raises(api.ChangenError, match="leaves a split empty"):
        api.ShardDataModule(pairs, val_share=0.01).setup("fit")


def test_lightning_sees_every_sample_in_each_epoch_in_a_new_order(pairs):
    from lightning.pytorch import LightningModule, Trainer

    seen = {0: [], 1: []}

    class Noting(LightningModule):
        def training_step(self, batch, number):
            seen[self.current_epoch] += batch["image"].mean((1, 2, 3, 4)).tolist()

        def configure_optimizers(self):
            return None

    def negated(batch):
        return batch | {"image": -batch["image"]}

    # Two workers end on 8 and 9 samples, which is one batch more than 17 in a row would fill.
    module = api.ShardDataModule(pairs, 6, 2, val_share=0, augment=negated)
    quiet = {"logger": False, "enable_checkpointing": False, "enable_progress_bar": False}
    Trainer(accelerator="cpu", max_epochs=2, **quiet).fit(Noting(), datamodule=module)
    expected = sorted(-one.images.float().mean().item() / 255 for one in api.load_shards(pairs))
    assert sorted(seen[0]) == pytest.approx(expected, abs=1e-5)
    assert sorted(seen[1]) == pytest.approx(expected, abs=1e-5)
    assert seen[0] != pytest.approx(seen[1], abs=1e-5)


def test_ranks_share_each_split_out_in_equal_parts(pairs):
    shares = []
    for rank in range(2):
        module = api.ShardDataModule(pairs, val_share=0.4)
        module.trainer = SimpleNamespace(global_rank=rank, world_size=2)
        module.setup("fit")
        shares.append([list(module.train_dataset), list(module.val_dataset)])
    assert list(map(len, shares[0])) == list(map(len, shares[1]))
    samples = (one for share in shares for split in share for one in split if not one.padding)
    assert Counter(one.number for one in samples) == Counter(range(17))


def test_without_lightning_the_name_imports_and_its_use_says_what_to_install(monkeypatch):
    monkeypatch.setitem(sys.modules, "lightning", None)
    spec = importlib.util.spec_from_file_location("alone", data_module.__file__)
    spec.loader.exec_module(alone := importlib.util.module_from_spec(spec))
    with pytest.raises(api.ChangenError, match=r"pip install '.\[lightning\]'"):
        alone.ShardDataModule("pairs")


def test_the_notebook_pre_trains_torchgeos_task(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    notebook = nbformat.read(PROJECT / "notebooks/pretrain_torchgeo.ipynb", 4)
    nbformat.validate(notebook)
    settings, *cells = (cell.source for cell in notebook.cells if cell.cell_type == "code")
    names = {}
    for cell in (settings, "PAIRS, BATCH_SIZE, EPOCHS = 4, 3, 2", *cells):
        exec(cell, names)
    assert names["trainer"].global_step == 2
    assert math.isfinite(names["scores"]["val_loss"])
    torch.testing.assert_close(names["tuned"].state_dict(), names["task"].state_dict())
