import inspect
import json

import numpy as np
import PIL.Image
import pytest
import torch
import typer
from builders import change_pair, pair_folder, save, snapshot

import changen as api
from changen.api.job import job
from changen.cli import flags
from changen.common.settings import setting
from changen.synthesis.planning import make_plan
from changen.synthesis.settings import SynthSettings


def test_synthesize_writes_the_commands_bytes(changen, source, tmp_path):
    heard = []
    made = api.synthesize(
        source=source, n=8, size=64, out=tmp_path / "a", progress=lambda *told: heard.append(told)
    )
    changen("synth", "--source", source, "--n", 8, "--size", 64, "--out", tmp_path / "b")
    assert snapshot(tmp_path / "a") == snapshot(tmp_path / "b")
    assert (made.samples, made.shards, made.complete, heard[-1]) == (8, 1, True, ("sample", 8, 8))
    assert api.verify(made.out).statistics["samples"] == 8
    assert api.preview(made.out, n=2).out.is_file()
    assert api.export(made.out, out=tmp_path / "folders").pairs == {"train": 8}


def test_a_dry_run_gives_its_forecast(source, model, tmp_path):
    made = api.synthesize(source=source, model=model, n="1.5k", out=tmp_path / "a", dry_run=True)
    assert (made.forecast.lacking, made.forecast.shards, made.complete) == (1500, 2, False)
    assert not made.out.exists()


def test_evaluate_gives_the_commands_scores(changen, tmp_path):
    data = pair_folder(tmp_path)
    printed = json.loads(changen("eval", "--detector", "cva", "--data", data, "--json").out)
    scores = api.evaluate(detector="cva", data=data)
    assert scores.f1 == printed["f1"] > 0.9
    assert scores.as_dict() == printed


@pytest.mark.parametrize(
    "given",
    [
        np.asarray,
        PIL.Image.fromarray,
        lambda image: torch.from_numpy(image).permute(2, 0, 1),
        lambda image: image / 255,
    ],
)
def test_detect_takes_arrays_as_it_takes_files(tmp_path, given):
    before, after, truth = change_pair(0)
    found = api.detect(given(before), given(after), detector="cva")
    files = save(tmp_path / "a.png", before), save(tmp_path / "b.png", after)
    written = api.detect(*files, detector="cva", out=tmp_path / "change.png")
    assert np.array_equal(found.change, written.change)
    assert np.array_equal(found.change * 255, PIL.Image.open(written.files["change"]))
    assert (found.change == truth).mean() > 0.99
    assert found.changed_share == found.change.mean()


def test_no_data_is_told_apart_from_change():
    before, after, _ = change_pair(0)
    after[:, :30] = 0
    found = api.detect(before, after, detector="cva")
    assert found.no_data[:, :30].all()
    assert not found.no_data[:, 30:].any()
    assert set(np.unique(found.change)) == {0, 1}
    assert not found.change[:, :30].any()


def test_jobs_follow_one_another_in_one_process(source, tmp_path):
    small = {"steps": 1, "batch_size": 2, "size": 64}
    generator = api.train_generator(source=source, out=tmp_path / "g", precision="bf16", **small)
    small |= {"backbone": "test_resnet", "backbone_weights": "random", "precision": "fp32"}
    detector = api.train_detector(data=source, out=tmp_path / "d", **small)
    assert (generator.steps, detector.steps) == (1, 1)
    assert detector.loss > 0
    assert api.detect(*change_pair(0)[:2], detector=detector.out).change.shape == (96, 112)
    assert api.segment(source=source, segmenter="regions").segmented == 4


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: api.synthesize(source="layouts", n=1, sed=3), "Did you mean 'seed'"),
        (lambda: api.synthesize(source="layouts"), "--n is needed"),
        (lambda: api.synthesize(source="layouts", n=1.5), "--n: '1.5' does not fit"),
        (lambda: api.synthesize(source="layouts", n=1, size=8), "from 32 to 4,096, not 8"),
        (lambda: api.synthesize("layouts", 4), "keywords"),
        (lambda: api.detect(np.zeros(5), np.zeros(5), detector="cva"), "shape"),
        (lambda: api.verify("/dev/null/absent"), "does not exist"),
    ],
)
def test_mistakes_raise_changen_errors(call, message):
    with pytest.raises(api.ChangenError, match=message):
        call()


def test_one_declaration_gives_a_flag_a_key_a_keyword_a_check_and_a_record(tmp_path):
    class Extended(SynthSettings):
        haze: float = setting(0.0, "How misty the later date is.", "Weather", least=0, most=1)

    def run(**values):
        """Synthesise."""

    run.__signature__ = flags.signature(Extended, with_json=False)
    app = typer.Typer()
    app.command()(run)
    [option] = [one for one in typer.main.get_command(app).params if "--haze" in one.opts]
    assert option.help == "How misty the later date is. [from 0 to 1; default: 0]"

    function = job(Extended)(lambda settings: make_plan(settings).open_shards())
    usual = {"source": "layouts", "n": 1, "out": tmp_path / "set"}
    (tmp_path / "c.yaml").write_text("haze: 20%")
    assert "haze" in inspect.signature(function).parameters
    assert function(**usual, config=tmp_path / "c.yaml").settings["haze"] == 0.2
    with pytest.raises(api.ChangenError, match="--haze must be from 0 to 1"):
        function(**usual, haze=2)
    make_plan(SynthSettings(**usual)).open_shards().begin()  # a set from before the setting
    function(**usual)
    with pytest.raises(api.ChangenError, match=r"haze: 0\.0 there, 0\.5 now"):
        function(**usual, haze=0.5)
