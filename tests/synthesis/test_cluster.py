"""Parts, ranks and faults."""

import errno
import os
import re
import shutil
import signal

import pytest
import torch
from builders import (
    finish,
    manifest,
    read_samples,
    run_two_ranks,
    save,
    scene,
    snapshot,
    start,
    wait_for,
)

from changen.common.processes.ranks import WorkShare, own_share
from changen.common.processes.threads import ahead, behind
from changen.shards import shard_set, writer
from changen.shards.shard_set import ShardSet
from changen.synthesis import makers as simulation
from changen.training.loop import Loop


@pytest.fixture
def out(tmp_path):
    return tmp_path / "out"


@pytest.fixture
def whole(synth, tmp_path):
    synth(tmp_path / "whole", "--n", 18)
    return snapshot(tmp_path / "whole")


def before_sample(monkeypatch, index, action):
    paint = simulation.paint_dates

    def hooked(stories, *others):
        if stories[0].index == index:
            monkeypatch.setattr(simulation, "paint_dates", paint)
            action()
        return paint(stories, *others)

    monkeypatch.setattr(simulation, "paint_dates", hooked)


def test_parts_out_of_order_give_the_same_folder(synth, out, whole):
    for part in (2, 0, 1):
        assert not out.exists() or not manifest(out)["complete"]
        synth(out, "--count", 18, "--part", f"{part}/3", "--workers", part + 1)
    assert snapshot(out) == whole


def test_killed_twice_then_finished_by_two_ranks(synth, changen, source, model, tmp_path, out):
    flags = ("--source", source, "--model", model, "--count", 90, "--size", 64, "--shard-size", 6)
    flags += ("--batch-size", 2, "--precision", "fp32", "--steps", 10)
    command, threads = ("-m", "changen", "synth", *flags, "--out", out), torch.get_num_threads()
    for stop, code in [(signal.SIGKILL, -9), (signal.SIGKILL, -9), (signal.SIGTERM, 143)]:
        done = len(list(out.glob("*.tar")))
        process = start("python", *command, env={"OMP_NUM_THREADS": "1"}, warm=True)
        wait_for(lambda done=done: len(list(out.glob("*.tar"))) > done + 1, process)
        process.send_signal(stop)
        message = finish(process, code).stderr
    assert "Run the same command" in message
    assert not manifest(out)["complete"]
    run_two_ranks(*command, env={"OMP_NUM_THREADS": "1"})
    torch.set_num_threads(1)
    try:
        changen("synth", *flags, "--out", tmp_path / "unbroken")
    finally:
        torch.set_num_threads(threads)
    assert manifest(out) == manifest(tmp_path / "unbroken")
    assert not list(out.glob(".*.tar.*"))
    changen("verify", out)


def test_a_second_copy_that_overtakes_the_first_does_no_harm(synth, out, whole, monkeypatch):
    add = ShardSet.add

    def overtaken(self, number, *others):
        if number == 1:
            monkeypatch.setattr(ShardSet, "add", add)
            other = ShardSet(self.folder, self.description, {})
            copy = out / ".000001.tar.other.partial"
            copy.write_bytes(whole["000001.tar"])
            other.add(1, copy, *others[1:])
        add(self, number, *others)

    monkeypatch.setattr(ShardSet, "add", overtaken)
    synth(out, "--n", 18)
    assert snapshot(out) == whole


def test_the_last_to_write_leaves_a_complete_manifest(synth, out, whole, monkeypatch):
    synth(out, "--n", 18, "--part", "0/2")
    synth(out, "--n", 18, "--part", "1/4")
    slow, write = ShardSet(out, manifest(out), {}), shard_set.write_json

    def late(path, content):
        monkeypatch.setattr(shard_set, "write_json", write)
        synth(out, "--n", 18, "--part", "3/4")
        assert not content["complete"]
        write(path, content)

    monkeypatch.setattr(shard_set, "write_json", late)
    slow.save()
    assert snapshot(out) == whole


def test_of_two_runs_that_start_together_the_other_is_refused(synth, out, monkeypatch):
    begin = ShardSet.begin

    def second(self):
        monkeypatch.setattr(ShardSet, "begin", begin)
        other = self.description | {"settings": self.settings | {"seed": 1}}
        ShardSet(out, other, {}).begin()
        begin(self)

    monkeypatch.setattr(ShardSet, "begin", second)
    assert "seed: 1 there, 0 now" in synth(out, code=2).err
    assert not list(out.glob("*.tar"))


def test_shards_may_be_moved_away_from_an_unfinished_set(synth, changen, out, whole):
    synth(out, "--n", 18, "--part", "0/2")
    (out / "000000.tar").unlink()
    assert "moved away" in synth(out, "--n", 18).err
    assert snapshot(out) == {name: data for name, data in whole.items() if name != "000000.tar"}
    changen("verify", out, "--allow-missing")
    synth(out, "--n", 18, "--missing", "keep")
    assert "000000.tar is missing" in changen("verify", out, code=1).err


def test_a_cleared_folder_takes_another_run(synth, tmp_path, out):
    synth(out, "--n", 12)
    for path in [*out.glob("*.tar"), out / "manifest.json"]:
        path.unlink()
    for folder in (out, tmp_path / "fresh"):
        synth(folder, "--size", 32)
    assert snapshot(out) == snapshot(tmp_path / "fresh")


def test_a_disk_that_fills_leaves_no_partial_shard(synth, out, whole, monkeypatch):
    encode = writer.to_members

    def full(sample, image_format):
        if sample.facts["index"] == 6:
            raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))
        return encode(sample, image_format)

    with monkeypatch.context() as patch:
        patch.setattr(writer, "to_members", full)
        assert "No space left" in synth(out, "--n", 18, code=2).err
    assert [path.name for path in out.glob("*.tar*")] == ["000000.tar"]
    synth(out, "--n", 18)
    assert snapshot(out) == whole


def test_too_small_a_disk_is_refused_before_the_start(synth, out, monkeypatch):
    usage = shutil.disk_usage(out.parent)
    monkeypatch.setattr(shutil, "disk_usage", lambda _: usage._replace(free=50_000))
    assert "has 50.0 kB free" in synth(out, code=2).err
    assert not out.exists()
    synth(out, "--skip-space-check")


@pytest.mark.parametrize("fault", ["vanished", "changed"])
def test_a_source_file_that_goes_stops_the_run(synth, source, out, whole, monkeypatch, fault):
    path = source / "images/s1.png"
    original = path.read_bytes()
    before_sample(
        monkeypatch, 2, path.unlink if fault == "vanished" else lambda: save(path, scene(9)[0])
    )
    assert f"s1.png has {fault}" in synth(out, "--n", 18, code=2).err
    path.write_bytes(original)
    synth(out, "--n", 18)
    assert snapshot(out) == whole


def test_a_model_that_yields_nan_writes_no_shard(synth, out, monkeypatch):
    monkeypatch.setattr(
        "changen.generator.codecs.codec.Codec.decode", lambda _, latent: latent * torch.nan
    )
    assert "yields NaN" in synth(out, code=2).err
    assert not list(out.glob("*.tar*"))


def test_ranks_within_parts_are_disjoint_and_complete(monkeypatch):
    taken = []
    for part, ranks in enumerate((1, 3, 2)):
        for rank in range(ranks):
            monkeypatch.setenv("RANK", str(rank))
            monkeypatch.setenv("WORLD_SIZE", str(ranks))
            taken += own_share(f"{part}/3").of(41)
    assert sorted(taken) == list(range(41))


def test_each_rank_takes_its_own_gpu(monkeypatch):
    monkeypatch.setattr("changen.common.devices.pick_device", lambda _: torch.device("cuda"))
    monkeypatch.setattr(torch.accelerator, "device_count", lambda: 4)
    assert [WorkShare(6, 8, 2).device(name) for name in ("auto", "cuda:0")] == ["cuda:2", "cuda:0"]


@pytest.mark.parametrize(("part", "cause"), [("3/3", "count from 0"), ("half", "takes I/N")])
def test_a_part_that_does_not_exist_is_refused(synth, out, part, cause):
    assert cause in synth(out, "--part", part, code=2).err


def test_threads_keep_order_and_pass_errors_on():
    with ahead((1 // (3 - number) for number in range(9)), 2) as items:
        assert [next(items) for _ in range(3)] == [0, 0, 1]
        with pytest.raises(ZeroDivisionError):
            next(items)
    handled = []
    with pytest.raises(ZeroDivisionError), behind(lambda n: handled.append(6 // n), 8) as submit:
        list(map(submit, (2, 0, 3)))
    assert handled == [3]


def test_the_disk_must_hold_every_ranks_share(synth, out, monkeypatch):
    usage = shutil.disk_usage(out.parent)
    monkeypatch.setattr(shutil, "disk_usage", lambda _: usage._replace(free=300_000))
    assert "400 samples need" in synth(out, "--n", 400, "--part", "0/100", code=2).err


def test_tasks_of_srun_make_each_shard_once(synth, out, whole, monkeypatch):
    monkeypatch.setenv("SLURM_STEP_NUM_TASKS", "2")
    monkeypatch.setenv("SLURM_PROCID", "1")
    synth(out, "--n", 18)
    assert sorted(path.stem for path in out.glob("*.tar")) == ["000001", "000003"]
    monkeypatch.setenv("SLURM_PROCID", "0")
    synth(out, "--n", 18)
    assert snapshot(out) == whole


def test_a_model_whose_training_has_not_finished_is_refused(
    synth, changen, source, model, tmp_path, out, monkeypatch
):
    train = ("train", "--source", source, "--init", model, "--size", 32, "--batch-size", 2)
    train += ("--steps", 2, "--out", tmp_path / "m")
    with monkeypatch.context() as patch:
        patch.setattr(Loop, "run", lambda _: None)
        changen(*train)
    assert "has saved 0 of 2 steps" in synth(out, "--model", tmp_path / "m", code=2).err
    assert not out.exists()
    synth(out, "--model", tmp_path / "m", "--allow-unfinished")
    assert "had not been trained" in changen("verify", out, code=1).err
    changen(*train)
    synth(tmp_path / "trained", "--model", tmp_path / "m")
    changen("verify", tmp_path / "trained")


def test_tiles_per_scene_come_in_a_row(synth, out):
    synth(out, "--n", 12, "--tiles-per-scene", 3)
    sources = [sample["json"]["source"] for sample in read_samples(out)]
    assert sources == [name for name in sources[::3] for _ in range(3)]
    assert len(set(sources)) == 4
    assert "tiles_per_scene: 3 there, 1 now" in synth(out, "--n", 12, code=2).err


STAGES = ["reading", "segmenting", "events", "encoding", "painting"]


def test_a_dry_run_counts_segmenting_until_it_is_cached(changen, source, tmp_path):
    flags = ("--source", source, "--segmenter", "regions", "--cache-dir", tmp_path / "cache")
    dry_run = ("synth", *flags, "--n", 4, "--size", 32, "--batch-size", 1, "--dry-run")
    assert re.findall(r"(\w+) \d+%", changen(*dry_run).out) == STAGES
    assert not (tmp_path / "cache").exists()
    changen("segment", *flags)
    assert "segmenting" not in changen(*dry_run).out
