import numpy as np
import pytest
import torch
from builders import scene

from changen.detectors.networks.contrast import LIKENESS_GAIN, USUAL_LIKENESS, likenesses
from changen.detectors.networks.trained import DetectorConfig
from changen.training.detector import augment
from changen.training.detector.run import settle
from changen.training.detector.settings import DetectorSettings


def test_the_contrast_network_gives_one_answer_in_either_order():
    classes = ("land", "building", "water")
    config = DetectorConfig(
        arch="contrast", backbone="test_resnet", width=8, classes=classes, tile=64, overlap=0
    )
    network = config.build().eval()
    pair = torch.from_numpy(np.stack([scene(seed, 70, 90)[0] for seed in (0, 1)]))[None]
    forward, backward = network(pair), network(pair.flip(1))
    assert forward.classes.shape == (1, 2, 3, 70, 90)
    torch.testing.assert_close(forward.change, backward.change)
    torch.testing.assert_close(forward.classes, backward.classes.flip(1))


def test_what_a_whole_date_shares_does_not_lower_the_centred_likeness():
    generator = torch.Generator().manual_seed(0)
    cells, season = (torch.randn(1, 32, side, side, generator=generator) for side in (5, 1))
    cosines = likenesses(torch.cat([cells, cells + 2 * season])) / LIKENESS_GAIN + USUAL_LIKENESS
    assert cosines[0, 0].max() < 0.8
    torch.testing.assert_close(cosines[0, 1], torch.ones(5, 5))


def test_a_season_recolours_plants_and_leaves_roofs(monkeypatch):
    for name in ("BLUR_SHARE", "HAZE_SHARE", "LEAN"):
        monkeypatch.setattr(augment, name, 0)
    image = np.full((64, 64, 3), 120, np.uint8)
    image[:, :32] = (50, 110, 40)
    for plants in (None, image[..., 0] == 50):
        days = [augment.on_another_day(image, plants, np.random.default_rng(n)) for n in range(30)]
        red, green, _ = np.moveaxis(np.array(days, float)[:, 32, [8, 56]], -1, 0)
        assert (red / green)[:, 0].max() > 0.9
        assert np.abs(np.log(red / green)[:, 1]).max() < 0.35


def test_real_pairs_do_not_take_the_recipe_of_generated_ones(tmp_path):
    given = DetectorSettings(data=tmp_path, out=tmp_path)
    generated, real = (settle(given, (), is_real) for is_real in (False, True))
    assert (generated.arch, generated.seasons > 0) == ("contrast", True)
    assert (real.recipe, real.arch, real.seasons) == ("real-pairs", "changestar", 0)


def test_a_set_of_two_days_is_augmented_less_and_flags_still_rule(tmp_path):
    given = DetectorSettings(data=tmp_path, out=tmp_path, misregistration=7)
    copies, days = (settle(given, (), has_days=has_days) for has_days in (False, True))
    assert days.seasons < copies.seasons
    assert days.patches > copies.patches == 0
    assert days.misregistration == 7


@pytest.mark.parametrize("seed", range(5))
def test_a_patch_is_labelled_where_it_shows(seed):
    images, labels = np.full((2, 64, 64, 3), 40, np.uint8), np.zeros((3, 64, 64), np.uint8)
    labels[:, :4] = 255
    other = np.full((64, 64, 3), 220, np.uint8)
    images, labels = augment.patched(images, labels, other, np.random.default_rng(seed))
    shows = np.ptp(images[..., 0], axis=0) > 30
    assert shows.sum() > 20
    assert (shows != (labels[0] == 1)).sum() < 0.1 * shows.sum()
    assert (labels[0, :4] == 255).all()
