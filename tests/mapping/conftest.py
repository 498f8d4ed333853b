import pytest
from towns import Roofs

from changen.detectors import open_detector


@pytest.fixture
def use(monkeypatch, tmp_path):
    """Makes a class the trained detector. At first it is `Roofs`."""

    def use(kind):
        monkeypatch.setattr(open_detector, "TrainedDetector", lambda *_: kind())

    monkeypatch.chdir(tmp_path)
    use(Roofs)
    return use
