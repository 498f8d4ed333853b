import pytest
import torch

from changen.training.detector.task import mosaics


@pytest.mark.parametrize(("count", "squares"), [(1, 1), (2, 1), (4, 1), (6, 2)])
def test_any_batch_is_joined_and_each_crop_is_scored_once(count, squares):
    numbers = torch.arange(count, dtype=torch.uint8).view(-1, 1, 1, 1)
    pairs, labels = mosaics(numbers[..., None].repeat(1, 2, 1, 1, 3), numbers.repeat(1, 3, 1, 1), 2)
    assert pairs.shape == (squares, 2, 2, 2, 3)
    scored = labels[:, 0] != 255
    assert labels[:, 0][scored].tolist() == pairs[:, 0, ..., 0][scored].tolist() == [*range(count)]
