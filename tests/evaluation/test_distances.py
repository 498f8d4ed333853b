import numpy as np
import pytest

from changen.inspection.figures import frechet_distance, kernel_distance


@pytest.mark.parametrize("count", [5, 200])
def test_frechet_distance_of_a_moved_and_doubled_set(count):
    rows = np.random.default_rng(0).normal(size=(count, 8)) * np.arange(1, 9)
    rows -= rows.mean(0)
    assert frechet_distance(rows, rows) == pytest.approx(0, abs=1e-9)
    assert frechet_distance(rows, 2 * rows + 3) == pytest.approx(8 * 9 + np.cov(rows.T).trace())


def test_kernel_distance_on_a_worked_case():
    """Within the sets the kernel is 1 and 27; across them 1, 1, 8 and 27."""
    first, second = np.array([[0.0], [1.0]]), np.array([[1.0], [2.0]])
    assert kernel_distance(first, second) == pytest.approx(1 + 27 - 2 * 37 / 4)
