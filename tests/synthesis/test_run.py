"""The invariants of a run, through the command line."""

import errno
import hashlib
import shutil

import numpy as np
import pytest
from builders import assert_exact_labels, manifest, read_samples, save, scene, snapshot

from changen.synthesis import makers as simulation


@pytest.fixture
def out(tmp_path):
    return tmp_path / "out"


def test_exactly_n_samples_with_exact_labels_and_a_true_manifest(synth, out):
    synth(out)
    samples, record = read_samples(out), manifest(out)
    assert [sample["json"]["index"] for sample in samples] == list(range(6))
    for sample in samples:
        assert_exact_labels(sample)
        assert sample["json"]["changed_share"] == (sample["change.png"] == 1).mean() > 0
    assert (record["format_version"], record["complete"]) == (1, True)
    assert record["classes"] == ["background", "building"]
    assert [(entry["name"], entry["count"], entry["sha256"]) for entry in record["shards"]] == [
        (name, count, hashlib.sha256((out / name).read_bytes()).hexdigest())
        for name, count in [("000000.tar", 4), ("000001.tar", 2)]
    ]
    assert [path.name for path in sorted(out.glob("*.tar*"))] == ["000000.tar", "000001.tar"]


def test_the_first_date_is_real_and_none_of_it_is_pasted_into_the_second(synth, out):
    synth(out, "--guidance-ratio", 1)
    for sample in read_samples(out):
        x, y, width, height = sample["json"]["window"]
        real = scene(int(sample["json"]["source"][-5]))[0][y : y + height, x : x + width]
        assert np.array_equal(sample["t1.png"], real)
        assert (sample["t2.png"] == real).all(-1).mean() < 0.05


def test_a_sample_does_not_depend_on_how_the_work_is_split(synth, tmp_path):
    runs = {
        "a": (),
        "b": ("--n", 9, "--shard-size", 3),
        "c": ("--batch-size", 5),
        "d": ("--seed", 1),
    }
    for name, flags in runs.items():
        synth(tmp_path / name, "--precision", "fp32", *flags)
    for a, b, c, d in zip(*(read_samples(tmp_path / name) for name in runs), strict=False):
        assert all(np.array_equal(a[field], b[field]) for field in a)
        assert all(np.array_equal(a[field], c[field]) for field in a if field != "t2.png")
        assert np.abs(a["t2.png"].astype(int) - c["t2.png"]).max() <= 1
        assert not np.array_equal(a["t2.png"], d["t2.png"])


@pytest.mark.parametrize(
    ("fault", "code"), [(KeyboardInterrupt(), 130), (OSError(errno.ENOSPC, "No space left"), 2)]
)
def test_a_broken_run_resumes_to_the_same_bytes(synth, tmp_path, out, monkeypatch, fault, code):
    synth(tmp_path / "unbroken", "--n", 8)
    paint = simulation.paint_dates

    def failing(stories, *others):
        if stories[0].index == 6:
            raise fault
        return paint(stories, *others)

    with monkeypatch.context() as patch:
        patch.setattr(simulation, "paint_dates", failing)
        synth(out, "--n", 8, code=code)
    assert [path.name for path in out.glob("*.tar*")] == ["000000.tar"]
    assert not manifest(out)["complete"]
    synth(out, "--n", 4)
    assert manifest(out)["complete"]
    written = (out / "000000.tar").stat().st_mtime_ns
    (out / ".000001.tar.0123abcd.partial").write_text("left by a killed run")
    synth(out, "--n", 8)
    assert snapshot(out) == snapshot(tmp_path / "unbroken")
    assert (out / "000000.tar").stat().st_mtime_ns == written


def test_raising_n_extends_a_set_and_a_lost_shard_is_rebuilt(synth, tmp_path, out):
    synth(tmp_path / "at once", "--n", 10)
    synth(out)
    (out / "000000.tar").unlink()
    synth(out, "--n", 10)
    assert snapshot(out) == snapshot(tmp_path / "at once")


@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        (("--seed", 1), "seed: 0 there, 1 now"),
        (("--steps", 3), "steps: 2"),
        (("--n", 5), "already holds 6"),
        (("--model", "buildings"), "model: "),
    ],
)
def test_other_settings_are_refused_and_nothing_is_touched(synth, out, flags, cause):
    synth(out)
    before = snapshot(out)
    assert cause in synth(out, *flags, code=2).err
    assert snapshot(out) == before


def test_a_moved_source_resumes_and_an_edited_one_is_refused(synth, source, tmp_path, out):
    synth(out)
    moved = shutil.copytree(source, tmp_path / "moved")
    synth(out, "--source", moved, "--n", 7)
    save(moved / "images/s0.png", scene(9)[0])
    assert "source: " in synth(out, "--source", moved, "--n", 8, code=2).err


def test_a_folder_of_other_files_is_left_alone(synth, out):
    out.mkdir()
    (out / "000000.tar").write_text("mine")
    assert "not empty" in synth(out, code=2).err
    assert snapshot(out) == {"000000.tar": b"mine"}


def spoil(source, fault, name="s2.png"):
    image, mask = source / "images" / name, source / "masks" / name
    if fault == "has no mask":
        mask.unlink()
    elif fault == "must be the same size":
        save(mask, scene()[1][:50] * 255)
    elif fault == "truncated":
        image.write_bytes(image.read_bytes()[:2000])
    else:
        save(mask, scene()[1] * 7)


@pytest.mark.parametrize(
    "fault", ["has no mask", "must be the same size", "truncated", "unknown class"]
)
def test_a_bad_scene_is_skipped_named_and_listed(synth, source, out, fault):
    spoil(source, fault)
    message = synth(out).err
    [skipped] = manifest(out)["skipped"]
    assert skipped["file"] == "images/s2.png"
    assert all("s2.png" in text and fault in text for text in (skipped["reason"], message))
    sources = [sample["json"]["source"] for sample in read_samples(out)]
    assert len(sources) == 6
    assert "images/s2.png" not in sources


@pytest.mark.parametrize("fault", ["has no mask", "truncated"])
def test_a_mostly_bad_source_stops_the_run(synth, source, out, fault):
    for name in ("s0.png", "s1.png", "s2.png"):
        spoil(source, fault, name)
    assert fault in synth(out, code=2).err
    assert not out.exists()


def test_a_source_without_any_object_still_gains_some(synth, source, out):
    for path in (source / "masks").iterdir():
        save(path, np.zeros((96, 112), np.uint8))
    synth(out)
    assert all(sample["json"]["created"] for sample in read_samples(out))


def test_no_data_stays_black_and_ignored_at_every_date(synth, out):
    synth(out, "--size", 128, "--frames", 3, "--n", 2)
    for sample in read_samples(out):
        assert_exact_labels(sample)
        assert (sample["change3.png"][96:] == 255).all()
        assert not sample["t3.png"][96:].any()


def test_a_dry_run_writes_nothing_and_knows_the_size(synth, out, tmp_path):
    plan = synth(out, "--n", "1.2M", "--shard-size", 1000, "--dry-run").out
    assert not out.exists()
    lines = dict(line.split(":", 1) for line in plan.splitlines())
    assert lines["images"].split()[0] == "4"
    assert lines["shards"].split()[0] == "1,200"
    synth(out, "--n", 16, "--shard-size", 16)
    measured_gb = (out / "000000.tar").stat().st_size / 16 * 1.2e6 / 1e9
    assert lines["disk"].endswith("GB")
    assert float(lines["disk"].split()[1]) == pytest.approx(measured_gb, rel=0.35)
