import cv2
import numpy as np
from builders import assert_exact_labels, read_samples, save

from changen.synthesis.holes import with_surroundings

ROOF, SHADOW, LEAN = np.s_[20:40, 20:40], np.s_[40:50, 22:42], np.s_[20:40, 13:20]
NEIGHBOUR = np.s_[20:40, 42:60]


def street():
    image, gone, standing = np.full((80, 80, 3), 120, np.uint8), *np.zeros((2, 80, 80), bool)
    image[ROOF] = image[LEAN] = image[NEIGHBOUR] = 220
    image[SHADOW] = image[5:9, 20:40] = 40  # the second lies near, but is not joined to the roof
    gone[ROOF], standing[NEIGHBOUR] = True, True
    return image, gone, standing


def test_a_shadow_and_a_leaning_roof_go_with_their_object_and_nothing_else_does():
    image, gone, standing = street()
    hole = with_surroundings(gone, image, gone, standing, 14)
    assert hole[ROOF].all()
    assert hole[SHADOW].all()
    assert hole[LEAN].all()
    assert not hole[NEIGHBOUR].any()
    assert not hole[:14].any()


def test_the_same_events_are_painted_without_a_model_and_without_the_shadow(synth, tmp_path):
    image, gone, _ = street()
    image[NEIGHBOUR] = 120
    save(tmp_path / "one/images/a.png", image)
    save(tmp_path / "one/masks/a.png", gone.astype(np.uint8))
    flags = ("--source", tmp_path / "one", "--size", 80, "--n", 1, "--events", "remove")
    later = []
    for reach in (0, 14):
        out = tmp_path / str(reach)
        synth(out, *flags, "--method", "inpaint", "--recipe", "paper", "--shadow-reach", reach)
        [sample] = read_samples(out)
        assert_exact_labels(sample)
        later.append(cv2.absdiff(sample["t2.png"], np.full_like(image, 120))[14:].max())
    assert later[0] >= 80
    assert later[1] < 10


def test_inpainting_has_the_masks_that_diffusion_has(synth, tmp_path):
    flags = "--recipe", "buildings", "--estates", 0, "--another-day", 0
    synth(tmp_path / "painted", *flags)
    synth(tmp_path / "filled", *flags, "--method", "inpaint")
    for one, other in zip(
        *(read_samples(tmp_path / name) for name in ("painted", "filled")), strict=True
    ):
        assert np.array_equal(one["t2_mask.png"], other["t2_mask.png"])
        for value, least, most in ((0, 0, 150), (1, 60, 255)):
            where = (other["change.png"] == 1) & (other["t2_mask.png"] == value)
            assert not where.any() or least <= other["t2.png"][where].mean() <= most
