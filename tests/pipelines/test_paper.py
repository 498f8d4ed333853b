"""The scripts for the paper's tables: at their tiny size, and what they would run at full size."""

import importlib
import json
import logging
import re
import runpy
import shutil
import sys

import numpy as np
import pytest
import torch
from builders import (
    PROJECT,
    SHARED,
    change_pair,
    land_cover,
    manifest,
    needs_shared,
    pair_folder,
    read_samples,
    save,
    scene,
    snapshot,
)
from disasters import save_disaster

import changen as api
from changen.cli.commands import COMMANDS
from changen.detectors.networks.trained import TrainedDetector

NAMES = [f"table{number}" for number in range(1, 7)]
SEEDS = {"LEVIR-CD": 0, "WHU-CD": 2, "S2Looking": 4, "SECOND": 6}  # of train; test has the next
MARKED_COLUMNS = 50
CELL = re.compile(r"(-|-?[\d.]+)(?: \(([\d.]+)\))?")


@pytest.fixture(scope="module")
def data(tmp_path_factory):
    root = tmp_path_factory.mktemp("data")
    for number, split in enumerate(("train", "tier3", "hold", "test")):
        save_disaster(root / "xview2" / split, number)
    save(root / "openearthmap/aachen/images/aachen_1.tif", scene(0, 96, 96)[0])
    save(root / "openearthmap/aachen/labels/aachen_1.tif", land_cover(0, 9))
    save(root / "fmow/train/port/port_1/port_1_0_rgb.jpg", scene(0, 96, 96)[0])
    for seed, split in enumerate(("train", "test")):
        pair_folder(root / "LEVIR-CD" / split, [split], first_seed=seed)
        pair_folder(root / "whu-cd" / split, [split], first_seed=seed + 2)
        pair_folder(root / "s2looking" / split, [split], ("Image1", "Image2", "label"), seed + 4)
        before, after, change = change_pair(seed + 6)
        second = {"im1": before, "im2": after, "label1": change * 2, "label2": change * 5}
        for folder, pixels in second.items():
            save(root / f"SECOND/{split}/{folder}/{split}.png", pixels)
    return root


@pytest.fixture(scope="module")
def out(tmp_path_factory):
    """Shared, so that a job which several tables need runs once."""
    return tmp_path_factory.mktemp("paper")


@pytest.fixture(autouse=True)
def _known_maps(monkeypatch):
    """A tiny detector finds nothing, and scores 0. Here each marks the left of a scene."""
    predict = TrainedDetector.predict_all

    def marking(*given):
        found = predict(*given)
        for one in found:
            one.change[:] = np.arange(one.change.shape[1]) < MARKED_COLUMNS
        return found

    monkeypatch.setattr(TrainedDetector, "predict_all", marking)


def known_scores(title, split):
    seeds = [SEEDS[title] + 1] if split == "test" else [SEEDS[title], SEEDS[title] + 1]
    truth = np.stack([change_pair(seed)[2] for seed in seeds])
    left = truth[..., :MARKED_COLUMNS]
    found, marked, changed = left.sum(), left.size, truth.sum()
    return {
        "f1": 200 * found / (marked + changed),
        "iou": 100 * found / (marked + changed - found),
        "precision": 100 * found / marked,
        "recall": 100 * found / changed,
    }


@pytest.fixture
def script(data, out, capsys, monkeypatch):
    monkeypatch.syspath_prepend(PROJECT / "pipelines/paper")

    def run(name, *flags):
        words = [name, "--data", data, "--out", out, *flags]
        monkeypatch.setattr(sys, "argv", list(map(str, words)))
        runpy.run_module(name, run_name="__main__")
        return capsys.readouterr()

    yield run
    logger = logging.getLogger("changen")
    logger.handlers, logger.propagate = [], True


def cells(printed):
    """For each row's label: ours, and the paper's."""
    rows = [line.strip("|").split("|") for line in printed.splitlines() if line.startswith("|")]
    found = {row[0].strip(): [CELL.fullmatch(one.strip()) for one in row[1:]] for row in rows}
    return {
        label: [
            [None if part in ("-", None) else float(part) for part in one.groups()] for one in row
        ]
        for label, row in found.items()
        if all(row)
    }


def test_table_1_compares_each_hold_patch_with_what_follows_it(script, out, tmp_path, monkeypatch):
    from torch_fidelity import FeatureExtractorInceptionV3 as Inception

    with monkeypatch.context() as patch:
        patch.setattr(torch, "load", lambda *_, **__: None)
        patch.setattr(Inception, "load_state_dict", lambda *_: None)
        torch.manual_seed(0)
        weights = Inception("random", ["64"], "unread").state_dict()
    for name in weights:
        weights[name] *= 2.4 if "conv.weight" in name else 1  # or its features would fade away
    torch.save(weights, file := tmp_path / "inception.pth")
    rows = cells(script("table1", "--tiny", "--weights", f"inception={file}").out)
    (fid, paper), (score, _) = rows["Changen2"]
    assert (fid > 0, paper, 1 <= score <= 4) == (True, 32.44, True)
    assert rows["Changen"] == [[None, 34.74], [None, 5.41]]
    patches = scene(2, 128, 128)[0].reshape(2, 64, 2, 64, 3).swapaxes(1, 2).reshape(4, -1)
    earlier = [one["t1.png"].tobytes() for one in read_samples(out / "hold/shards")]
    assert sorted(earlier) == sorted(map(np.ndarray.tobytes, patches))


@pytest.mark.parametrize("name", NAMES[1:])
def test_a_tiny_table_measures_every_row_that_it_can(script, name):
    rows = cells(script(name, "--tiny").out)
    table = importlib.import_module(name).TABLE
    wanted = []
    for group in table.columns:
        title, keys = group.benchmark.title, getattr(group, "keys", {})
        known = known_scores(title, group.split) if keys and title in SEEDS else {}
        wanted += [known.get(key) for key in keys.values()] or [None] * len(group.headings)
    assert any(wanted)
    assert list(rows) == [row.label for row in table.rows]
    for row in table.rows:
        ours, paper = zip(*rows[row.label], strict=True)
        backbone = getattr(row.system, "backbone", None)
        can_run = row.system is not None and (backbone is None or backbone.weights is not None)
        assert paper == tuple(row.paper)
        assert all((one is not None) == can_run for one in (ours if backbone else ours[:3]))
        for printed, known in zip(ours, wanted, strict=True) if can_run and backbone else ():
            assert known is None or printed == pytest.approx(known, abs=0.051)


def test_a_score_is_kept_and_not_made_twice(script, data, out):
    first = script("table4", "--tiny", "--rows", "zero-shot r-18")
    scores = api.evaluate(
        detector=out / "detectors/tiny+s1-15k", data=data / "s2looking", views=1, tile=1024
    )
    note = json.loads((out / "finished/scores/s2looking-test/tiny+s1-15k.json").read_text())
    assert note["settings"]["detector"] == "detectors/tiny+s1-15k"
    assert note["result"] == scores.as_dict() | {"overlap": 0}
    assert cells(first.out)["R-18, ImageNet"][0] == [None, 66.3]
    before = snapshot(out)
    again = script("table4", "--tiny", "--rows", "zero-shot r-18")
    assert (again.out, snapshot(out)) == (first.out, before)
    assert "0 jobs" in again.err
    with pytest.raises(SystemExit, match="2"):  # the tiny jobs are not taken for the paper's
        script("table4", "--dry-run")


def test_figure_14_plots_sets_that_differ_in_their_ratio(script, out):
    printed = script("figure14", "--tiny", "--rows", "0.50", "1.00").out
    sets = ("s1-15k", "s1-15k-ratio-1", "s9-27k-ratio-1")
    ratios = [manifest(out / one / "shards")["settings"]["guidance_ratio"] for one in sets]
    assert ratios == [0.5, 1, 1]
    assert len(re.findall(r"F1 (rises|falls|stays) \(falls\)", printed)) == 4
    assert (out / "finished/figure14.png").stat().st_size > 1000
    trend = importlib.import_module("figure14").trend
    assert trend(np.array([80, np.nan, 70, 75, 60])) == "falls"


def test_at_full_size_the_jobs_have_the_papers_settings(script, tmp_path, monkeypatch):
    """A launcher that only notes its job, and an `eval` that does the same."""
    (launcher := tmp_path / "launch").write_text("#!/bin/sh\n")
    launcher.chmod(0o755)
    (config := tmp_path / "mine.yaml").write_text("Train-Detector:\n  accumulation: 2\n")
    scored = []

    def evaluate(**settings):
        scored.append(settings)
        return type("Scores", (), {"as_dict": staticmethod(lambda: {"sek37": 0.123})})

    evaluate.settings = api.evaluate.settings
    monkeypatch.setitem(COMMANDS, "eval", COMMANDS["eval"]._replace(job=evaluate))
    flags = ("--out", tmp_path, "--launch", launcher, "--config", config, "--rows", "changen2")
    assert cells(script("table6", *flags).out)["Changen2"][-2] == [12.3, 24.0]

    def job(command, name, *keys):
        file = tmp_path / f"finished/{name}.yaml"
        settings = COMMANDS[command].job.settings.gather(file, {})
        return tuple(getattr(settings, key) for key in keys)

    assert job("train", "s0-1.2m/model", "preset", "steps", "segmenter") == ("B", 500_000, "sam")
    assert job("train", "s0-1.2m/model", "tile_pool") == (1_200_000,)
    assert job("synth", "s0-1.2m/shards", "n", "size", "recipe") == (1_200_000, 512, "paper")
    pretraining = job("train-detector", "detectors/sam-b+s0-1.2m", "steps", "width", "recipe")
    assert pretraining == (800_000, 256, "paper")
    keys = ("init", "steps", "size", "learning_rate", "accumulation")
    tuning = job("train-detector", "detectors/sam-b+s0-1.2m+second", *keys)
    assert tuning == (str(tmp_path / "detectors/sam-b+s0-1.2m"), 20_000, 256, 6e-5, 2)
    assert scored[-1]["detector"] == tmp_path / "detectors/sam-b+s0-1.2m+second"
    assert {(one["split"], one["views"], one["tile"]) for one in scored} == {("test", 1, 1024)}


def test_faults_show_before_any_job_and_a_missing_set_costs_its_cells(
    script, data, tmp_path, capsys
):
    shutil.copytree(data, tmp_path / "data", ignore=shutil.ignore_patterns("whu-cd", "test"))
    flags = ("--data", tmp_path / "data", "--out", tmp_path / "out")
    planned = script("table2", *flags, "--dry-run")
    assert "detectors/mit-b1+s1-15k" in planned.err
    assert "WHU-CD is missing" in planned.out
    (config := tmp_path / "mine.yaml").write_text(json.dumps({"eval": {"tiel": 512}}))
    mistakes = {
        "has no split 'test'": ("table3",),
        "Did you mean 'tile'": ("table2", "--config", config),
        "Did you mean 'satlas'": ("table3", "--weights", f"satlass={config}"),
        "No row": ("table2", "--rows", "unet"),
    }
    for cause, words in mistakes.items():
        with pytest.raises(SystemExit, match="2"):
            script(*words, *flags)
        assert cause in capsys.readouterr().err
    assert not (tmp_path / "out").exists()


@needs_shared
@pytest.mark.parametrize("name", NAMES)
def test_each_rows_figures_stand_in_one_line_of_the_paper(script, name):
    text = (SHARED / "papers/changen2.txt").read_text()
    lines = [[float(one) for one in re.findall(r"\d+\.\d+", line)] for line in text.splitlines()]
    table = importlib.import_module(name).TABLE
    for row in table.rows:
        scores = [
            one
            for one, heading in zip(row.paper, table.headings, strict=True)
            if one and "(" not in heading
        ]
        assert any(all(one in rest for one in scores) for rest in map(iter, lines)), row.label
