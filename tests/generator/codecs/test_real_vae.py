"""With the real weights of Stable Diffusion's VAE, where the hub gives them."""

import numpy as np
import pytest
from builders import assert_exact_labels, read_samples

from changen import ChangenError, load_model
from changen.common.regions import distance_to
from changen.generator.catalog import PAPER_CODEC
from changen.generator.codecs.codec import load_autoencoder


def test_train_and_synth_run_in_its_latent_space_and_keep_unchanged_ground(
    changen, source, tmp_path
):
    try:
        load_autoencoder(PAPER_CODEC)
    except ChangenError:
        pytest.skip("the hub cannot be reached")
    model, brief = tmp_path / "model", ("--source", source, "--size", 64, "--precision", "fp32")
    changen(
        "train", *brief, "--codec", PAPER_CODEC, "--steps", 1, "--batch-size", 1, "--out", model
    )
    pipeline = load_model(model)
    assert (pipeline.transformer.config.latent_channels, pipeline.vae.config.scaling_factor) == (
        4,
        0.18215,
    )
    plain = ("--n", 1, "--steps", 1, "--events", "remove", "--redevelopment", 0, "--zoom-out", 1)
    plain += ("--another-day", 0, "--no-either-date", "--repainting", 0, "--estates", 0)
    plain += ("--no-doubt-labels", "--unchanged-share", 0, "--object-focus", 1)
    changen("synth", *brief, *plain, "--model", model, "--out", tmp_path / "pairs")
    [sample] = read_samples(tmp_path / "pairs")
    assert_exact_labels(sample)
    before, after, changed = sample["t1.png"], sample["t2.png"], sample["change.png"] == 1
    # The untrained network paints noise as far as a shadow reaches. The rest passes through the
    # VAE, whose normalisation lets that noise alter the contrast everywhere.
    far = distance_to(changed) > 24
    assert np.corrcoef(before[far].ravel(), after[far].ravel())[0, 1] > 0.9
    error = np.abs(after.astype(int) - before).mean(-1)
    assert 0 < error[far].mean() < 20 < 60 < error[changed].mean()
