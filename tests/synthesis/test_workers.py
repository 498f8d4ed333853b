"""Worker processes."""

import os
import signal
import threading

import pytest
from builders import read_samples, save, scene, snapshot

import changen as package
from changen import ChangenError, Effect, Event
from changen.segmenters.student.segmenter import StudentSegmenter
from changen.synthesis import workers
from changen.synthesis.painters.diffusion import DiffusionPainter

pytestmark = pytest.mark.skipif(not workers.can_fork(), reason="workers are threads here")


@pytest.mark.parametrize("flags", [("--frames", 3), ("--method", "copy-paste")], ids=str)
def test_shards_are_the_same_for_any_workers(synth, tmp_path, monkeypatch, flags):
    flags += "--n", 11, "--shard-size", 7
    synth(tmp_path / "one", *flags)
    synth(tmp_path / "forks", *flags, "--workers", 4)
    monkeypatch.setattr(workers, "can_fork", lambda: False)
    synth(tmp_path / "threads", *flags, "--workers", 3)
    assert (
        snapshot(tmp_path / "one") == snapshot(tmp_path / "forks") == snapshot(tmp_path / "threads")
    )


def test_networks_run_in_the_main_process_and_events_do_not(source, tmp_path, monkeypatch):
    class Noted(Event):
        name, on_contours = "noted", True

        def __call__(self, site, generator):
            return Effect(site.mask, os.getpid(), changed=site.changed)

    calls = []

    def watch(kind, name):
        def noting(*given):
            calls.append((name, threading.current_thread() is threading.main_thread()))
            return call(*given)

        call = getattr(kind, name)
        monkeypatch.setattr(kind, name, noting)

    watch(StudentSegmenter, "fields")
    watch(DiffusionPainter, "paint")
    flags = {"size": 32, "n": 4, "batch_size": 1, "workers": 2, "unchanged_share": 0}
    package.synthesize(source=source / "images", events=Noted(), out=tmp_path / "out", **flags)
    assert calls.count(("paint", True)) == 4
    assert ("fields", False) in calls
    facts = [one["json"] for one in read_samples(tmp_path / "out")]
    assert not {one["noted"] for one in facts} & {0, os.getpid()}


@pytest.mark.parametrize(
    ("fault", "error", "cause"),
    [
        (lambda: 1 / 0, ZeroDivisionError, "in __call__"),
        (lambda: os.kill(os.getpid(), signal.SIGKILL), ChangenError, "fewer --workers"),
    ],
)
def test_a_worker_that_fails_stops_the_run_and_leaves_no_piece(
    source, tmp_path, fault, error, cause
):
    class Failing(Event):
        name = "failing"

        def __call__(self, site, generator):
            fault()

    flags = {"size": 32, "n": 8, "method": "inpaint", "workers": 2, "out": tmp_path / "out"}
    with pytest.raises(error, match=cause):
        package.synthesize(source=source, events=Failing(), **flags)
    assert not list(tmp_path.glob("out/*.tar*"))


def test_a_skipped_scene_is_told_once_and_listed(synth, source, tmp_path):
    save(source / "masks/s2.png", scene()[1] * 7)
    said = synth(tmp_path / "out", "--n", 16, "--workers", 2, "--seed", 1).err
    assert said.count("Skipped:") == 1
    assert "images/s2.png" in (tmp_path / "out/manifest.json").read_text()
