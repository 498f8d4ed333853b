"""`changen train-codec` and `changen distill`."""

import shutil

import numpy as np
import pytest
import torch
from builders import assert_exact_labels, manifest, randomised, read_samples, scene, small_pipeline
from diffusers import AutoencoderKL, AutoencoderTiny

from changen import ChangenError, RSDiT, load_model
from changen.generator.catalog import find_model
from changen.generator.codecs.codec import Codec, to_pixels
from changen.generator.folder import save_model
from changen.generator.rsdit import grown

BRIEF = ("--size", 32, "--batch-size", 2, "--precision", "fp32", "--steps", 2)
ENCODER = ("--backbone", "test_resnet", "--backbone-weights", "random", "--width", 8)
PIXELS = to_pixels(torch.from_numpy(np.stack([scene(seed, 32, 32)[0] for seed in range(4)])))


@pytest.fixture
def add_on(changen, source, model):
    def run(command, out, *flags, code=0):
        own = ENCODER if command == "train-codec" else ()
        usual = ("--model", model, "--source", source, "--out", out, *BRIEF, *own)
        return changen(command, *usual, *flags, code=code)

    return run


def painted(pipeline, seed=0, **sampling):
    image, mask = scene(seed, 32, 32)
    noise, later = torch.Generator().manual_seed(seed), np.roll(mask, 7, axis=0)
    return pipeline(image, mask, later, generator=noise, output_type="np", **sampling).images


@pytest.mark.parametrize("command", ["train-codec", "distill"])
def test_a_run_resumes_exactly_even_after_its_teacher_is_gone(add_on, model, tmp_path, command):
    teacher = shutil.copytree(model, tmp_path / "teacher")
    add_on(command, tmp_path / "whole", "--steps", 4)
    add_on(command, tmp_path / "parts", "--model", teacher)
    shutil.rmtree(teacher)
    add_on(command, tmp_path / "parts", "--model", teacher, "--steps", 4)
    whole, parts, first = (
        find_model(one).fingerprint() for one in (tmp_path / "whole", tmp_path / "parts", model)
    )
    assert whole == parts != first
    assert "seed" in add_on(command, tmp_path / "parts", "--seed", 1, code=2).err


@pytest.mark.parametrize("command", ["train-codec", "distill"])
def test_a_source_of_other_classes_is_refused_and_leaves_nothing(add_on, tmp_path, command):
    save_model(small_pipeline(("land", "road", "water")), tmp_path / "cover")
    flags = ("--model", tmp_path / "cover", "--classes", "background,building")
    assert "land, road, water" in add_on(command, tmp_path / "out", *flags, code=2).err
    assert not (tmp_path / "out").exists()


def test_a_linear_codec_keeps_its_latent_and_learns_to_decode_better(add_on, tmp_path):
    faded = small_pipeline()  # on these plain scenes, a fitted decoder has nothing left to learn
    faded.vae.decoder.weight.data *= 0.6
    save_model(faded, tmp_path / "faded")
    flags = ("--model", tmp_path / "faded", "--steps", 60, "--repainted", 0, "--critic-weight", 0)
    add_on("train-codec", tmp_path / "out", *flags)
    old, new = Codec(faded.vae), Codec(load_model(tmp_path / "out").vae)
    assert torch.equal(old.encode(PIXELS), new.encode(PIXELS))
    assert new.autoencoder.refiner(new.encode(PIXELS)).any()
    errors = [(one.decode(one.encode(PIXELS)) - PIXELS).abs().mean() for one in (old, new)]
    assert errors[1] < 0.7 * errors[0]


def test_a_vae_gets_a_small_twin_that_only_fast_uses(add_on, synth, small_vae, tmp_path):
    network = randomised(RSDiT(4, 2, depth=2, width=16, heads=2))
    vae = AutoencoderKL.from_pretrained(small_vae)
    teacher = small_pipeline(objective="noise").replace(transformer=network, vae=vae)
    save_model(teacher, tmp_path / "teacher")
    gaps = []
    for steps in (1, 30):
        add_on("train-codec", tmp_path / "out", "--model", tmp_path / "teacher", "--steps", steps)
        both = load_model(tmp_path / "out")
        gaps.append((Codec(both.fast_vae).encode(PIXELS) - Codec(vae).encode(PIXELS)).std())
    assert gaps[1] < gaps[0]
    assert isinstance(both.fast_vae, AutoencoderTiny)
    assert np.array_equal(painted(both), painted(teacher))
    assert not np.array_equal(painted(both, fast=True), painted(teacher, fast=True))
    synth(tmp_path / "pairs", "--model", tmp_path / "out", "--fast")
    assert (
        manifest(tmp_path / "pairs")["model"]["fingerprint"]
        != find_model(tmp_path / "teacher").fingerprint()
    )


def test_a_student_comes_nearer_to_its_guided_teacher(changen, source, tmp_path):
    teacher = small_pipeline().replace(defaults={"steps": 4, "condition_scale": 3.0})
    # Wide enough to pass on all of a token's latent and guide.
    wide = RSDiT(8, 2, 1, 96, 2, learn_variance=False, embedder="strided", latent_stride=4)
    teacher = teacher.replace(transformer=randomised(wide, 0.05))
    save_model(teacher, tmp_path / "teacher")
    flags = ("--model", tmp_path / "teacher", "--source", source, "--out", tmp_path / "out", *BRIEF)
    gaps = []
    for steps in (1, 100):
        changen("distill", *flags, "--student-steps", 1, "--learning-rate", 5e-3, "--steps", steps)
        student = load_model(tmp_path / "out")
        gaps.append(np.mean([np.abs(painted(student, n) - painted(teacher, n)) for n in range(4)]))
    assert gaps[1] < 0.8 * gaps[0]


@pytest.mark.parametrize("objective", ["flow", "noise"])
def test_a_student_needs_no_source_and_paints_as_it_was_taught(changen, synth, tmp_path, objective):
    teacher = small_pipeline(objective=objective).replace(
        defaults={"steps": 6, "condition_scale": 2.0}
    )
    save_model(teacher, tmp_path / "teacher")
    changen("distill", "--model", tmp_path / "teacher", "--out", tmp_path / "out", *BRIEF)
    student, passes = load_model(tmp_path / "out"), []
    student.transformer.final_layer.register_forward_hook(lambda *_: passes.append(1))
    assert np.array_equal(painted(student), painted(student, fast=True))
    assert len(passes) == 4
    with pytest.raises(ChangenError, match="distilled for condition_scale 2"):
        painted(student, condition_scale=1)
    flags = ("--model", tmp_path / "out")
    synth(tmp_path / "pairs", *flags, "--fast", "--frames", 3)
    assert_exact_labels(read_samples(tmp_path / "pairs")[0])
    assert "time:" in synth(tmp_path / "dry", *flags, "--dry-run").out
    assert "distilled for steps 2" in synth(tmp_path / "no", *flags, "--steps", 5, code=2).err
    assert (
        "few-step model already" in changen("distill", *flags, "--out", tmp_path / "no", code=2).err
    )
    assert not (tmp_path / "no").exists()


def test_a_land_cover_student_asks_for_a_source(changen, tmp_path):
    assert (
        "--source"
        in changen("distill", "--model", "landcover", "--out", tmp_path / "o", code=2).err
    )


@pytest.mark.parametrize("command", ["train-codec", "distill"])
def test_a_resumed_run_refuses_another_model_and_takes_a_moved_one(
    add_on, model, tmp_path, command
):
    add_on(command, tmp_path / "out")
    other = ("--model", "buildings", "--steps", 3)
    assert "is another model" in add_on(command, tmp_path / "out", *other, code=2).err
    moved = shutil.copytree(model, tmp_path / "moved")
    assert "the copy in" in add_on(command, tmp_path / "out", "--model", moved, "--steps", 3).err


def test_the_transformers_steps_are_kept_beside_those_of_what_is_added(add_on, synth, tmp_path):
    save_model(small_pipeline().replace(training_steps=700, planned_steps=700), tmp_path / "m")
    add_on("train-codec", tmp_path / "codec", "--model", tmp_path / "m")
    add_on("distill", tmp_path / "quick", "--model", tmp_path / "codec")
    codec, quick = (find_model(tmp_path / name) for name in ("codec", "quick"))
    assert (codec.index["training_steps"], quick.index["training_steps"]) == (700, 702)
    assert codec.index["codec_steps"] == quick.index["codec_steps"] == {"steps": 2, "planned": 2}
    unfinished = load_model(codec.folder).replace(codec_steps={"steps": 1, "planned": 2})
    save_model(unfinished, tmp_path / "unfinished")
    assert "1 of 2" in synth(tmp_path / "no", "--model", tmp_path / "unfinished", code=2).err


def test_fast_uses_an_added_few_step_network_and_nothing_else_does(add_on, synth, tmp_path):
    usual = small_pipeline().replace(defaults={"steps": 6, "guidance_ratio": 1.0})
    teacher = usual.replace(transformer=randomised(grown(usual.transformer, fills_holes=True)))
    save_model(teacher, tmp_path / "teacher")
    flags = ("--model", tmp_path / "teacher", "--adversarial-weight", 0.1, *ENCODER[:4])
    add_on("distill", tmp_path / "alone", *flags)
    add_on("distill", tmp_path / "both", *flags, "--for-fast")
    alone, both = load_model(tmp_path / "alone"), load_model(tmp_path / "both")
    assert np.array_equal(painted(both), painted(teacher))
    assert np.array_equal(painted(both, fast=True), painted(alone))
    assert not np.array_equal(painted(alone), painted(teacher, steps=2))
    for name, flag in (("alone", ()), ("both", ("--fast",))):
        synth(tmp_path / f"{name}-pairs", "--model", tmp_path / name, *flag)
    sets = [manifest(tmp_path / f"{name}-pairs") for name in ("alone", "both")]
    assert sets[0]["shards"] == sets[1]["shards"]
    assert sets[1]["settings"]["steps"] == 2
    assert np.array_equal(painted(both, fast=True, steps=3), painted(teacher, fast=True, steps=3))
    for name in ("teacher", "both"):
        synth(tmp_path / f"{name}-three", "--model", tmp_path / name, "--fast", "--steps", 3)
    sets = [manifest(tmp_path / f"{name}-three") for name in ("teacher", "both")]
    assert sets[0]["shards"] == sets[1]["shards"]
