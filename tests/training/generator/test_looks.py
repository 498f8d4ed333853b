import numpy as np
import pytest
import torch
from builders import save, scene, small_pipeline

from changen import load_model
from changen.common.class_names import DAMAGE_CLASSES
from changen.generator.folder import save_model
from changen.generator.rsdit import PRESETS
from changen.imagery.labels.legend import OPENEARTHMAP
from changen.training.generator.holes import shaded_classes

BRIEF = ("--steps", 2, "--size", 32, "--batch-size", 2)


@pytest.mark.parametrize(
    ("classes", "has_contours", "shaded"),
    [
        (("background", "pond"), False, [1]),
        (("interior", "contour"), True, []),
        (OPENEARTHMAP.names, False, [8]),
        (DAMAGE_CLASSES, False, [1, 2, 3, 4]),
        (("field", "forest", "water"), False, []),
    ],
)
def test_which_classes_throw_shadows(classes, has_contours, shaded):
    assert shaded_classes(classes, has_contours) == shaded


@pytest.mark.usefixtures("quick_fitting")
def test_a_model_gains_the_reader_and_keeps_it_when_tuned_and_distilled(changen, source, tmp_path):
    save_model(small_pipeline(), tmp_path / "start")
    train = ("train", "--source", source, *BRIEF, "--init")
    refused = changen(*train, tmp_path / "start", "--out", tmp_path / "no", "--reads-look", code=2)
    assert "--fills-holes" in refused.err
    changen(*train, tmp_path / "start", "--out", tmp_path / "a", "--reads-look", "--fills-holes")
    changen(*train, tmp_path / "a", "--out", tmp_path / "b", "--seed", 1)
    distill = ("distill", "--source", source, *BRIEF, "--for-fast")
    changen(*distill, "--model", tmp_path / "b", "--out", tmp_path / "c")
    first, last = (load_model(tmp_path / name) for name in "ac")
    assert first.config["format_version"] == last.config["format_version"] == 3
    readers = [one.look_reader for one in (first.transformer, last.transformer)]
    assert not torch.equal(readers[0].grounds, readers[1].grounds)
    assert torch.equal(last.fast_transformer.look_reader.shadings, readers[1].shadings)
    synth = ("synth", "--source", source, "--n", 2, "--size", 32, "--fast")
    changen(*synth, "--model", tmp_path / "c", "--out", tmp_path / "set")
    (tmp_path / "blind.yaml").write_text("reads_look: false")
    changen(*train, "buildings", "--out", tmp_path / "d", "--config", tmp_path / "blind.yaml")
    assert load_model("buildings").transformer.look_reader is not None
    assert load_model(tmp_path / "d").transformer.look_reader is None


def lit_from(way, seed):
    _, mask = scene(seed, 96, 96)
    grey = np.where(mask == 1, 230, np.where(np.roll(mask, 4 * way, 1) == 1, 20, 140))
    return np.repeat(grey[..., None], 3, 2).astype(np.uint8), mask


def test_a_new_house_throws_its_shadow_as_the_others_do(changen, tmp_path, monkeypatch):
    monkeypatch.setitem(PRESETS, "tiny", PRESETS["tiny"] | {"depth": 2, "width": 48})
    for number in range(8):
        image, mask = lit_from(1, number)
        save(tmp_path / "source" / "images" / f"{number}.png", image)
        save(tmp_path / "source" / "masks" / f"{number}.png", mask * 255)
    brief = ("--steps", 250, "--size", 48, "--batch-size", 8, "--warmup-steps", 5, "--reads-look")
    flags = (*brief, "--learning-rate", 0.006, "--zoom-out", 1, "--precision", "fp32")
    changen("train", "--source", tmp_path / "source", "--out", tmp_path / "model", *flags)
    pipeline = load_model(tmp_path / "model")
    for way in (1, -1):
        image, mask = lit_from(way, 20)
        image[30:60, 30:66], mask[30:60, 30:66] = 140, 0
        after, hole = mask.copy(), np.zeros(mask.shape, bool)
        after[40:52, 40:56], hole[34:58, 32:64] = 1, True
        given = (torch.from_numpy(np.stack([one] * 16)) for one in (image, hole, after))
        sampling = {"guidance_ratio": 1, "condition_scale": 1}
        painted = pipeline.paint_batch(*given, torch.Generator(), **sampling).float().mean(0)
        left, right = painted[42:50, 36:40].mean(), painted[42:50, 56:60].mean()
        assert way * (left - right) > 30
