"""Painters of a user's own, and diffusers' inpainting pipelines at a tiny size."""

import json
import shutil

import diffusers
import numpy as np
import pytest
import torch
import transformers
from builders import PROJECT, land_cover_folder, manifest, read_samples, snapshot

import changen as package
from changen import ChangenError, Painter

PLAIN = {"size": 64, "another_day": 0, "repainting": 0, "unchanged_share": 0, "shard_size": 2}


class Flat(Painter):
    name = "flat"

    def __init__(self, tone=7):
        self.tone, self.network = tone, torch.nn.Linear(1, 1, bias=False)
        torch.nn.init.ones_(self.network.weight)

    def __call__(self, canvas, generator):
        canvas.image[canvas.hole] = self.tone, generator.integers(256), 0
        return canvas.image


@pytest.fixture
def make(tmp_path):
    source = land_cover_folder(tmp_path / "source")

    def run(out="out", n=2, **others):
        package.synthesize(**PLAIN | {"source": source, "n": n, "out": tmp_path / out} | others)
        return read_samples(tmp_path / out)

    return run


def test_an_own_painter_paints_every_change_and_no_other_goes_on_with_its_set(make, tmp_path):
    for sample in make(painter=Flat(), n=4):
        changed = sample["change.png"] == 1
        assert changed.any()
        assert (sample["t2.png"][changed, 0] == 7).all()
        assert (sample["t2.png"] == sample["t1.png"]).all(2).mean() > 0.3
    assert manifest(tmp_path / "out")["model"]["name"] == "flat"
    make("by two", painter=Flat(), n=6, workers=2)
    make(painter=Flat(), n=6)
    assert snapshot(tmp_path / "out") == snapshot(tmp_path / "by two")
    retrained = Flat()
    torch.nn.init.zeros_(retrained.network.weight)
    for other in ({"painter": Flat(8)}, {"painter": retrained}, {"method": "inpaint"}):
        with pytest.raises(ChangenError, match="painter"):
            make(n=8, **other)


def test_the_manuals_painter_works(make):
    names = {}
    blocks = (PROJECT / "docs/painters.md").read_text().split("```python\n")[1:]
    exec(next(one for one in blocks if "class " in one).split("changen.synthesize")[0], names)
    [kind] = [one for one in names.values() if Painter in getattr(one, "__bases__", ())]
    for sample in make(painter=kind()):
        assert (sample["t1.png"] != sample["t2.png"])[sample["change.png"] == 1].mean() > 0.9


@pytest.mark.parametrize(
    ("given", "cause"),
    [
        ({"painter": Flat}, "instance of changen.Painter"),
        ({"painter": Painter()}, "needs a name"),
        ({"painter": Flat(), "model": "landcover"}, "takes the place of the model"),
        ({"painter": type("Grey", (Flat,), {"__call__": lambda _, one, __: one.mask})()}, "uint8"),
        ({"prompt": "a map"}, "goes with a --model that is an inpainting pipeline"),
    ],
)
def test_a_faulty_painter_is_named_and_leaves_no_shard(make, tmp_path, given, cause):
    with pytest.raises(ChangenError, match=cause):
        make(**given)
    assert not list(tmp_path.glob("out/*.tar*"))


@pytest.fixture(scope="module")
def pipelines(tmp_path_factory):
    folder = tmp_path_factory.mktemp("pipelines")
    torch.manual_seed(0)
    sizes = {"block_out_channels": (8, 8), "layers_per_block": 1, "norm_num_groups": 4}
    down = {"down_block_types": ("DownBlock2D", "CrossAttnDownBlock2D"), "cross_attention_dim": 8}
    unet = diffusers.UNet2DConditionModel(
        16, 9, 4, up_block_types=("CrossAttnUpBlock2D", "UpBlock2D"), **down, **sizes
    )
    vae = diffusers.AutoencoderKL(
        down_block_types=("DownEncoderBlock2D",) * 2,
        up_block_types=("UpDecoderBlock2D",) * 2,
        **sizes,
    )
    letters = [chr(code) + end for code in range(97, 123) for end in ("", "</w>")]
    words = {one: at for at, one in enumerate(["<|startoftext|>", "<|endoftext|>", *letters])}
    (folder / "vocab.json").write_text(json.dumps(words))
    (folder / "merges.txt").write_text("#version: 0.2\n")
    text = {"hidden_size": 8, "intermediate_size": 8, "num_attention_heads": 2}
    text |= {"vocab_size": len(words), "num_hidden_layers": 1, "bos_token_id": 0, "eos_token_id": 1}
    diffusers.StableDiffusionInpaintPipeline(
        vae,
        transformers.CLIPTextModel(transformers.CLIPTextConfig(**text)),
        transformers.CLIPTokenizer.from_pretrained(folder, model_max_length=77),
        unet,
        diffusers.DDIMScheduler(steps_offset=1, clip_sample=False),
        None,
        None,
        requires_safety_checker=False,
    ).save_pretrained(folder / "plain")
    diffusers.ControlNetModel(
        conditioning_embedding_out_channels=(4, 4), **down, **sizes
    ).save_pretrained(folder / "control")
    return folder


def watch(monkeypatch, kind):
    calls, call = [], kind.__call__

    def watching(self, prompt, image, mask_image, strength, **others):
        calls.append(
            {"prompt": prompt, "mask": np.array(mask_image), "strength": strength} | others
        )
        return call(self, prompt, image, mask_image, strength=strength, **others)

    monkeypatch.setattr(kind, "__call__", watching)
    return calls


def test_a_pipeline_is_told_each_holes_class_and_resumes_only_with_its_weights(
    make, pipelines, tmp_path, monkeypatch
):
    calls = watch(monkeypatch, diffusers.StableDiffusionInpaintPipeline)
    given = {"steps": 2, "prompt": "a map of {class} {x}", "mix": "100% to water"}
    samples = make(model=pipelines / "plain", **given)
    assert {(one["prompt"], one["num_inference_steps"]) for one in calls} >= {
        ("a map of water {x}", 2)
    }
    assert calls[0]["mask"][samples[0]["change.png"] == 1].all()
    for sample in samples:
        same, changed = (sample["t1.png"] == sample["t2.png"]).all(2), sample["change.png"] == 1
        assert same[changed].mean() < 0.05
        assert same[~changed].mean() > 0.4
    moved = shutil.copytree(pipelines / "plain", tmp_path / "moved")
    whole = make("whole", 3, model=moved, **given)
    assert np.array_equal(make(n=3, model=moved)[2]["t2.png"], whole[2]["t2.png"])
    with pytest.raises(ChangenError, match="prompt"):
        make(n=4, model=moved, prompt="another")
    with next(moved.glob("unet/*.safetensors")).open("r+b") as weights:
        weights.seek(-2, 2)
        weights.write(b"\1\1")
    with pytest.raises(ChangenError, match="model"):
        make(n=4, model=moved)


def test_a_controlnet_is_shown_the_mask_in_its_colours(make, pipelines, monkeypatch):
    calls = watch(monkeypatch, diffusers.StableDiffusionControlNetInpaintPipeline)
    given = {"model": pipelines / "plain", "steps": 2, "n": 1, "control_colours": "Water=#010203"}
    [sample] = make(controlnet=pipelines / "control", mix="100% to water", **given)
    shown = (np.array(calls[0]["control_image"]) == (1, 2, 3)).all(2)
    assert shown[sample["change.png"] == 1].all()
    with pytest.raises(ChangenError, match="model"):
        make(**given | {"n": 2})


def test_a_pipeline_with_pickles_or_code_of_its_own_is_refused(make, pipelines, tmp_path):
    folder = shutil.copytree(pipelines / "plain", tmp_path / "odd")
    weights = next(folder.glob("unet/*.safetensors"))
    weights.rename(weights.with_suffix(".bin"))
    with pytest.raises(ChangenError, match="cannot be loaded as an inpainting pipeline"):
        make(model=folder)
    (folder / "unet/diffusers.py").write_text("")
    with pytest.raises(ChangenError, match="needs code of its own for unet"):
        make(model=folder)
    assert not (tmp_path / "out").exists()
