import numpy as np
import pytest
import torch
from builders import scene
from diffusers import AutoencoderKL, AutoencoderTiny

from changen import ChangenError
from changen.generator.codecs.codec import Codec, load_autoencoder, to_images, to_pixels
from changen.generator.engine import use_winograd
from changen.generator.patch_autoencoder import PatchAutoencoder


def pixels(*seeds):
    return to_pixels(torch.from_numpy(np.stack([scene(seed)[0] for seed in seeds])))


def test_every_level_survives_the_trip_to_floats():
    images = torch.arange(256, dtype=torch.uint8).view(1, 16, 16, 1).expand(1, 16, 16, 3)
    assert torch.equal(to_images(to_pixels(images)), images)


def test_the_fitted_codec_restores_unseen_images_from_unit_variance_latents():
    codec = Codec(PatchAutoencoder().fit(pixels(*range(8))))
    assert codec.encode(pixels(*range(8))).square().mean().item() == pytest.approx(1, abs=0.01)
    unseen = pixels(20, 21)
    assert 10 * torch.log10(4 / (codec.decode(codec.encode(unseen)) - unseen).square().mean()) > 33


def test_flat_images_can_be_fitted():
    flat = torch.full((2, 3, 16, 16), 0.25)
    codec = Codec(PatchAutoencoder().fit(flat))
    torch.testing.assert_close(codec.decode(codec.encode(flat)), flat, atol=1e-3, rtol=0)


@torch.no_grad()
def test_a_vae_is_scaled_as_stable_diffusion_does(tmp_path, small_vae):
    vae, images = AutoencoderKL.from_pretrained(small_vae), pixels(0)
    codec, mean = Codec(load_autoencoder(small_vae)), vae.encode(images).latent_dist.mean
    assert (codec.channels, codec.stride) == (4, 8)
    torch.testing.assert_close(codec.encode(images), mean * 0.18215)
    torch.testing.assert_close(codec.decode(mean * 0.18215), vae.decode(mean).sample)
    assert not torch.equal(codec.encode(images, torch.Generator()), codec.encode(images))


@torch.no_grad()
def test_taesd_is_not_scaled(tmp_path):
    widths = {"encoder_block_out_channels": (8,) * 4, "decoder_block_out_channels": (8,) * 4}
    tiny, images = AutoencoderTiny(**widths), pixels(0)
    tiny.save_pretrained(tmp_path)
    codec = Codec(load_autoencoder(tmp_path))
    assert codec.stride == 8
    torch.testing.assert_close(codec.encode(images), tiny.encode(images).latents)
    torch.testing.assert_close(
        codec.decode(codec.encode(images)), tiny(images).sample, atol=0.02, rtol=0
    )


def test_pickled_weights_are_refused(tmp_path):
    PatchAutoencoder().save_pretrained(tmp_path, safe_serialization=False)
    with pytest.raises(ChangenError, match="safetensors"):
        load_autoencoder(tmp_path)


@pytest.mark.skipif(not torch.backends.nnpack.is_available(), reason="no NNPACK here")
@torch.no_grad()
def test_winograd_gives_the_same_images_at_any_size_and_in_any_batch():
    torch.manual_seed(0)
    codec, images = Codec(AutoencoderKL().eval()), pixels(0, 1)[..., :21, :34]
    usual = codec.decode(codec.encode(images))
    assert use_winograd(codec.autoencoder)
    quick = codec.decode(codec.encode(images))
    assert not torch.equal(quick, usual)
    torch.testing.assert_close(quick, usual, atol=1e-4 * usual.abs().max().item(), rtol=0)
