import numpy as np
import pytest
import torch
from builders import land_cover_folder, read_samples, scene, snapshot, source_at
from safetensors import SafetensorError
from safetensors.torch import load_file
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

from changen import load_model
from changen.common.randomness import shuffled_index
from changen.generator.codecs.codec import Codec, load_autoencoder, to_pixels
from changen.generator.rsdit import PRESETS
from changen.imagery.tiling import TileReader
from changen.training.generator.crops import Crops
from changen.training.generator.latent_cache import LatentCache
from changen.training.generator.task import GeneratorTask
from changen.training.loop import example_numbers
from changen.training.processes import start_accelerator
from changen.training.settings import LoopSettings


@pytest.fixture
def train(changen, source, tmp_path, monkeypatch):
    """Trains a narrower network than `tiny`, with any config keys."""
    monkeypatch.setitem(PRESETS, "tiny", PRESETS["tiny"] | {"depth": 2, "width": 48})

    def run(name, steps, code=0, **keys):
        keys = {"source": source, "size": 32, "batch_size": 2, "precision": "fp32"} | keys
        config = tmp_path / "train.yaml"
        config.write_text("".join(f"{key}: {value}\n" for key, value in keys.items()))
        return changen(
            "train", "--config", config, "--steps", steps, "--out", tmp_path / name, code=code
        )

    return run


@pytest.mark.parametrize(
    "keys",
    [
        {"precision": "bf16"},
        {
            "optimizer": "adamw",
            "objective": "noise",
            "accumulation": 2,
            "gradient_checkpointing": "yes",
        },
    ],
    ids=["bundled", "paper"],
)
def test_stopping_inside_the_second_epoch_changes_nothing(train, tmp_path, keys):
    train("unbroken", 6, **keys)
    train("resumed", 3, **keys)
    assert "resuming after step 3" in train("resumed", 6, **keys).err
    for name in ("checkpoint.safetensors", "transformer/diffusion_pytorch_model.safetensors"):
        states = [load_file(tmp_path / run / name) for run in ("unbroken", "resumed")]
        torch.testing.assert_close(*states, rtol=0, atol=0)


def test_a_short_run_learns_and_its_average_paints_roofs(train, tmp_path):
    train("m", 150, batch_size=8, warmup_steps=5, learning_rate=0.006, zoom_out=1, preview_every=25)
    logs = EventAccumulator(str(tmp_path / "m/logs")).Reload()
    losses = [event.value for event in logs.Scalars("loss")]
    assert losses[-1] < 0.7 * losses[0]
    assert logs.Tags()["images"] == ["preview"]
    early, *_, late = (event.value for event in logs.Scalars("distance"))
    assert late < 0.8 * early
    assert (tmp_path / "m/previews/0000150.png").is_file()
    mask = scene(7)[1]  # larger than the crops
    image = np.array(
        load_model(tmp_path / "m")(None, None, mask, generator=torch.Generator()).images[0]
    )
    assert image[mask == 1].mean() > image[mask == 0].mean() + 50


def test_the_papers_codec_trains_and_synthesises(train, synth, small_vae, tmp_path):
    train("m", 2, codec=small_vae, objective="noise")
    synth(tmp_path / "out", "--model", tmp_path / "m", "--steps", 2, "--n", 2)
    assert read_samples(tmp_path / "out")[1]["t2.png"].shape == (64, 64, 3)
    assert str(small_vae).encode() not in snapshot(tmp_path / "m")["vae/config.json"]


def test_init_keeps_the_weights_and_takes_new_classes(train, model, tmp_path):
    source = land_cover_folder(tmp_path / "cover")
    train("m", 1, source=source, classes="dubai", init=model, learning_rate="1e-9")
    start, trained = load_model(model), load_model(tmp_path / "m")
    assert trained.classes[5] == "water"
    torch.testing.assert_close(*(one.transformer.blocks.state_dict() for one in (start, trained)))
    torch.testing.assert_close(
        *(one.transformer.y_embedder.convs[0].weight[:, 1] for one in (start, trained))
    )


def test_other_settings_and_other_folders_are_refused_untouched(train, tmp_path):
    train("m", 2)
    before = snapshot(tmp_path / "m")
    assert "seed: 0 there, 1 now" in train("m", 4, seed=1, code=2).err
    assert "cooldown_start" in train("m", 4, cooldown_start=1, cooldown_steps=3, code=2).err
    assert snapshot(tmp_path / "m") == before
    assert "holds no training run" in train("source", 2, code=2).err
    train("m", 4, cooldown_start=2, cooldown_steps=2)
    checkpoint = tmp_path / "m/checkpoint.safetensors"
    checkpoint.write_bytes(checkpoint.read_bytes()[:-9])
    assert "checkpoint.safetensors is damaged" in train("m", 5, code=2).err
    checkpoint.unlink()
    assert "cannot resume" in train("m", 5, code=2).err


def test_a_diverged_run_keeps_its_last_checkpoint(train, tmp_path, monkeypatch):
    train("m", 2)
    before, loss = (tmp_path / "m/checkpoint.safetensors").read_bytes(), GeneratorTask.loss
    monkeypatch.setattr(GeneratorTask, "loss", lambda *arguments: loss(*arguments) * torch.nan)
    assert "loss became nan" in train("m", 4, code=2).err
    assert (tmp_path / "m/checkpoint.safetensors").read_bytes() == before


def test_a_checkpoint_that_is_cut_off_leaves_the_last_one(train, tmp_path, monkeypatch):
    train("m", 2)
    before = (tmp_path / "m/checkpoint.safetensors").read_bytes()
    (tmp_path / "m/.checkpoint.safetensors.0123abcd.partial").write_text("left by a killed run")

    def full(tensors, path, metadata):
        path.write_bytes(before[:99])
        raise SafetensorError("No space left on device")

    monkeypatch.setattr("changen.training.resuming.save_file", full)
    assert "No space left" in train("m", 4, code=2).err
    assert (tmp_path / "m/checkpoint.safetensors").read_bytes() == before
    assert not list((tmp_path / "m").glob(".*"))


def test_cached_crops_are_encoded_once_and_resume_exactly(train, small_vae, tmp_path, monkeypatch):
    keys = {"codec": small_vae, "cached_crops": 5, "cache_dir": tmp_path / "cache"}
    monkeypatch.setattr("changen.training.generator.latent_cache.CROPS_A_FILE", 3)
    assert "Encoding 2 files" in train("unbroken", 4, **keys).err
    assert "Encoding" not in train("resumed", 2, **keys).err
    next((tmp_path / "cache").rglob("000001.safetensors")).write_bytes(b"damaged")
    assert "Encoding 1 files" in train("resumed", 4, **keys).err
    states = [
        load_file(tmp_path / run / "checkpoint.safetensors") for run in ("unbroken", "resumed")
    ]
    torch.testing.assert_close(*states, rtol=0, atol=0)
    assert "Encoding 2 files" in train("other", 1, **keys, zoom_out=1).err


def test_the_cache_gives_each_crops_latent_and_mask(source, small_vae, tmp_path):
    crops, codec = (
        Crops(TileReader(source_at(source), 32, seed=0)),
        Codec(load_autoencoder(small_vae)),
    )
    cache = LatentCache(tmp_path, {}, 20, seed=0)
    cache.fill(crops, codec, start_accelerator(LoopSettings(precision="fp32")), workers=0)
    for index in range(20):
        (moments, mask), (image, truth) = cache[index], crops[shuffled_index(0, index, 20)]
        latent = codec.encode(to_pixels(torch.from_numpy(image)[None]))[0]
        torch.testing.assert_close(moments[0], latent, rtol=2e-3, atol=1e-4)
        assert np.array_equal(mask, truth)


def test_ranks_share_each_step_without_gap_or_overlap():
    settings = LoopSettings(steps=5, batch_size=12, accumulation=2)
    shares = [list(example_numbers(settings, 3, rank, 3)) for rank in range(3)]
    assert sorted(number for share in shares for batch in share for number in batch) == list(
        range(36, 60)
    )
    assert [len(share) for share in shares] == [4, 4, 4]


def test_the_learning_rate_warms_holds_and_cools():
    settings = LoopSettings(learning_rate=1, warmup_steps=3, cooldown_start=10, cooldown_steps=4)
    assert [settings.learning_rate_at(step) for step in (0, 3, 10, 12, 99)] == [
        0.25,
        1,
        1,
        0.5,
        0.01,
    ]


def test_crops_come_in_all_eight_orientations_with_their_masks(tmp_path):
    source = land_cover_folder(tmp_path, count=1)
    crops = Crops(TileReader(source_at(source), 96, seed=0))
    pairs = {(image.tobytes(), mask.tobytes()) for image, mask in map(crops.__getitem__, range(60))}
    assert len(pairs) == len({image for image, _ in pairs}) == 8


def test_zoomed_crops_hold_more_roofs_in_the_right_places(source):
    crops = Crops(TileReader(source_at(source), 48, seed=0), zoom_out=2)
    images, masks = map(np.stack, zip(*map(crops.__getitem__, range(20)), strict=True))
    assert np.mean((images.mean(-1) > 160) == masks) > 0.97
