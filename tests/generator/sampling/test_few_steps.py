import pytest
import torch

from changen.generator.sampling.objectives import NoisePrediction, RectifiedFlow
from changen.generator.sampling.sampler import FewStepSampler, guidance_for

NOISE, BEFORE, WANTED = torch.randn(3, 1, 4, 8, 8, generator=torch.Generator().manual_seed(0))
CHANGE = (torch.arange(8) < 3).expand(1, 1, 8, 8)
both = pytest.mark.parametrize(
    "objective", [RectifiedFlow(), NoisePrediction()], ids=["flow", "noise"]
)
counts = pytest.mark.parametrize("count", [1, 2, 3, 4])


def painted(objective, count, ratio, seen=None):
    """By a student that always heads from the noise straight for one picture."""

    def denoise(shown, timestep):
        if seen is not None:
            seen.append(shown)
        return NOISE - WANTED

    schedule = objective.schedule(10)
    guidance = guidance_for(schedule, BEFORE, CHANGE, ratio)
    return FewStepSampler(schedule, count, NOISE.device).sample(denoise, NOISE, guidance)


@both
@counts
def test_every_ratio_counts_even_in_one_step_and_the_change_stays_free(objective, count):
    results = [painted(objective, count, ratio) for ratio in (0, 0.3, 0.5, 0.8, 1)]
    gaps = [float((one - BEFORE)[..., 3:].abs().mean()) for one in results]
    assert gaps == sorted(set(gaps), reverse=True)
    assert gaps[-1] < 0.3 * gaps[0]
    torch.testing.assert_close(results[0], WANTED, atol=0.04, rtol=0)
    for one in results:
        torch.testing.assert_close(one[..., :3], results[0][..., :3])


@both
@counts
def test_the_student_is_called_once_a_step_and_never_sees_what_was_in_the_change(objective, count):
    painted(objective, count, 1, seen := [])
    assert len(seen) == count
    assert not any(shown[:, 4:, :, :3].any() for shown in seen)
    assert seen[0][:, -1, :, 3:].min() > 0.5
