import cv2
import numpy as np
import pytest
import torch
from builders import randomised, save, scene, small_pipeline
from hypothesis import given
from hypothesis import strategies as st

from changen import load_model
from changen.generator.codecs.codec import Codec, to_pixels
from changen.generator.folder import save_model
from changen.generator.network.layers import spread_into_holes, with_guide
from changen.generator.patch_autoencoder import PatchAutoencoder
from changen.generator.rsdit import PRESETS, grown
from changen.training.generator.holes import HoledCrops

GROWN = ("--latent-channels", 12, "--fills-holes", "--detail-width", 8)


@given(st.integers(1, 40), st.integers(1, 40), st.integers(0, 1000))
def test_an_even_light_is_spread_evenly_and_known_cells_stay(rows, columns, seed):
    generator = torch.Generator().manual_seed(seed)
    known = (torch.rand(1, 1, rows, columns, generator=generator) < 0.5).float()
    known[..., ::16, ::16] = 1
    assert torch.allclose(spread_into_holes(3 * known, known), torch.tensor(3.0), atol=0.1)
    guide = torch.randn(1, 2, rows, columns, generator=generator) * known
    assert torch.equal(spread_into_holes(guide, known) * known, guide)


def test_a_grown_network_predicts_what_it_did():
    network = small_pipeline().transformer
    larger = grown(network, latent_channels=12, fills_holes=True, detail_width=8)
    latent, time, condition = torch.randn(2, 12, 9, 7), torch.rand(2), torch.rand(2, 2, 40, 32)
    predicted = larger(latent, time, condition)
    torch.testing.assert_close(predicted[:, :8], network(latent[:, :8], time, condition))
    assert not predicted[:, 8:].any()


def test_the_noise_of_a_known_cell_is_not_shown():
    network = randomised(grown(small_pipeline().transformer, fills_holes=True, detail_width=8))
    one, other, guide = torch.randn(3, 1, 8, 8, 8)
    known, inputs = torch.rand(1, 1, 8, 8) < 0.5, (torch.rand(1), torch.rand(1, 2, 32, 32))
    mixed = torch.where(known, other, one)
    first, second = (network(with_guide(noisy, guide, known), *inputs) for noisy in (one, mixed))
    assert torch.equal(first, second)
    assert not torch.equal(first, network(with_guide(one, -guide, known), *inputs))


def test_a_widened_codec_keeps_its_channels_and_more_detail():
    noise = np.random.default_rng(0).integers(0, 255, (4, 64, 64, 3), np.uint8)
    pixels = to_pixels(torch.from_numpy(np.stack([cv2.blur(one, (2, 2)) for one in noise])))
    narrow = PatchAutoencoder(8).fit(pixels)
    wide = PatchAutoencoder(16).fit(pixels, narrow)
    torch.testing.assert_close(wide.encode(pixels)[:, :8], narrow.encode(pixels))
    errors = [(one.decode(one.encode(pixels)) - pixels).square().mean() for one in (narrow, wide)]
    assert errors[1] < 0.7 * errors[0]


def test_a_holes_outline_does_not_tell_whether_an_object_stands_in_it():
    crops = HoledCrops([scene(index, 96, 96) for index in range(200)], 0, relit=True)
    _, masks, holes = map(np.stack, zip(*(crops[index] for index in range(200)), strict=True))
    whole = holes.all((1, 2))
    assert 0.15 < whole.mean() < 0.4
    objects, holes = masks[~whole] == 1, holes[~whole]
    assert holes[objects].mean() > 0.5
    assert 0.2 < holes[~objects].mean() < 0.7
    assert np.array_equal(crops[3][0], crops[3][0])


@pytest.mark.parametrize("ratio", [0.5, 1])
def test_only_at_ratio_1_unchanged_ground_is_the_codecs_own(ratio):
    usual = small_pipeline()
    pipeline = usual.replace(transformer=randomised(grown(usual.transformer, fills_holes=True)))
    (image, mask), codec = scene(1, 64, 64), Codec(usual.vae)
    after = mask.copy()
    after[52:60, 52:60] = 1
    painted = pipeline(image, mask, after, steps=4, guidance_ratio=ratio, output_type="pt").images
    copied = (codec.decode(codec.encode(to_pixels(torch.from_numpy(image[None])))) + 1) / 2
    difference = (painted - copied.clamp(0, 1)).abs()
    assert (difference[..., :40, :40].max() < 0.01) == (ratio == 1)
    assert difference[..., 52:60, 52:60].mean() > 0.02


def test_a_trained_network_fills_a_hole_in_the_light_around_it(changen, tmp_path, monkeypatch):
    monkeypatch.setitem(PRESETS, "tiny", PRESETS["tiny"] | {"depth": 2, "width": 48})
    for number, light in enumerate(range(30, 230, 25)):
        image, mask = scene(number)
        image = np.where(mask[..., None] == 1, 250, light + image // 16).astype(np.uint8)
        save(tmp_path / "source" / "images" / f"{number}.png", image)
        save(tmp_path / "source" / "masks" / f"{number}.png", mask * 255)
    brief = ("--steps", 120, "--size", 32, "--batch-size", 8, "--warmup-steps", 5)
    flags = (*GROWN, *brief, "--learning-rate", 0.006, "--zoom-out", 1, "--precision", "fp32")
    changen("train", "--source", tmp_path / "source", "--out", tmp_path / "model", *flags)
    pipeline, mask = load_model(tmp_path / "model"), np.zeros((32, 32), np.uint8)
    mask[10:22, 10:22] = 1
    for light in (50, 170):
        image = np.where(mask[..., None] == 1, 250, np.full(3, light)).astype(np.uint8)
        sampling = {"guidance_ratio": 1, "condition_scale": 1, "generator": torch.Generator()}
        painted = np.array(pipeline(image, mask, 0 * mask, **sampling).images[0])
        assert abs(painted[mask == 1].mean() - light) < 35


def test_init_gains_parts_and_cannot_lose_them(changen, source, tmp_path):
    save_model(small_pipeline(), tmp_path / "start")
    train = ("train", "--source", source, "--steps", 1, "--size", 32, "--batch-size", 2, "--init")
    changen(*train, tmp_path / "start", "--out", tmp_path / "grown", *GROWN)
    pipeline = load_model(tmp_path / "grown")
    assert pipeline.transformer.fills_holes
    assert (Codec(pipeline.vae).channels, pipeline.config["format_version"]) == (12, 2)
    assert load_model(tmp_path / "start").config["format_version"] == 1
    narrower = ("--out", tmp_path / "narrow", "--latent-channels", 8)
    assert "cannot become 8" in changen(*train, tmp_path / "grown", *narrower, code=2).err


def test_softening_blurs_some_crops_and_moves_no_hole():
    scenes = [scene(index, 64, 64) for index in range(60)]
    plain, soft = (HoledCrops(scenes, 0, True, softened) for softened in (False, True))
    changed = 0
    for (image, _, hole), (blurred, _, same) in ((plain[at], soft[at]) for at in range(60)):
        assert np.array_equal(hole, same)
        if not np.array_equal(image, blurred):
            changed += 1
            assert blurred.std() < image.std()
    assert 5 < changed < 25
