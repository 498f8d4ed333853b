import json

import numpy as np
from builders import change_pair, pair_folder

import changen
from changen.detectors.detector import Prediction, only_sure_areas


def test_an_area_stays_whole_if_enough_of_it_is_sure():
    probability = np.full((20, 40), 0.1, np.float32)
    probability[2:18, 2:18] = probability[2:18, 22:38] = 0.6
    probability[4:9, 4:9] = probability[4:8, 24:30] = 0.95
    found = only_sure_areas(Prediction((probability > 0.5).view(np.uint8), None, probability), 25)
    assert found.change.dtype == np.uint8
    assert found.change[2:18, 2:18].all()
    assert found.change.sum() == 16 * 16
    assert np.array_equal(found.probability > 0.5, found.change)


def test_the_card_sets_it_and_a_flag_overrides_that(train_detector, tmp_path, monkeypatch):
    monkeypatch.setattr("changen.detectors.networks.network.CHANGE_BIAS", 0.85)
    train_detector(pair_folder(tmp_path / "real"), tmp_path / "d")
    config, dates = tmp_path / "d/detector.json", change_pair(0)[:2]
    plain = changen.detect(*dates, detector=tmp_path / "d").change
    config.write_text(json.dumps(json.loads(config.read_text()) | {"sure_pixels": 10**6}))
    assert plain.any()
    assert not changen.detect(*dates, detector=tmp_path / "d").change.any()
    assert np.array_equal(
        changen.detect(*dates, detector=config.parent, sure_pixels=0).change, plain
    )
