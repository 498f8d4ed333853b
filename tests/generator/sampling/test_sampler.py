"""Gaussian data has an exact denoiser, so the right answers are known."""

import math

import pytest
import torch

from changen.generator.sampling.objectives import NoisePrediction, RectifiedFlow
from changen.generator.sampling.sampler import sample

MEAN, DEVIATION = 1.5, 0.5
both = pytest.mark.parametrize(
    "objective", [RectifiedFlow(), NoisePrediction()], ids=["flow", "noise"]
)


def levels(objective, timestep):
    if isinstance(objective, RectifiedFlow):
        sigma = timestep.view(-1, 1, 1, 1) / 1000
        return 1 - sigma, sigma
    kept = objective.scheduler.alphas_cumprod[timestep].view(-1, 1, 1, 1)
    return kept.sqrt(), (1 - kept).sqrt()


def exact_denoiser(objective, variance_mix=0.0):
    def denoise(latent, timestep):
        signal, spread = levels(objective, timestep)
        surprise = (latent - signal * MEAN) / ((signal * DEVIATION) ** 2 + spread**2)
        clean, noise = MEAN + signal * DEVIATION**2 * surprise, spread * surprise
        if isinstance(objective, RectifiedFlow):
            return noise - clean
        return torch.cat([noise, torch.full_like(noise, variance_mix)], dim=1)

    return denoise


def normal(*shape, seed=0):
    return torch.randn(shape, generator=torch.Generator().manual_seed(seed))


@both
def test_noise_is_carried_to_the_data_distribution(objective):
    noise = normal(2, 4, 8, 8)
    errors = [
        (sample(exact_denoiser(objective), objective, noise, steps) - MEAN - DEVIATION * noise)
        .abs()
        .mean()
        for steps in (10, 50, 500)
    ]
    assert errors[0] > errors[1] > errors[2]
    assert errors[1] < 0.04
    assert errors[2] < 0.01


@both
@pytest.mark.parametrize(("ratio", "guided"), [(0, 0), (0.29, 2), (0.7, 7), (1, 10)])
def test_the_first_steps_follow_the_earlier_date_outside_the_change(objective, ratio, guided):
    noise, before, change = normal(1, 4, 8, 8), normal(1, 4, 8, 8, seed=1), normal(1, 1, 8, 8) > 0
    followed = []

    def watching(latent, timestep):
        signal, spread = levels(objective, timestep)
        same = torch.isclose(latent, signal * before + spread * noise, rtol=0, atol=1e-5)
        followed.append(bool(same.all(1, keepdim=True)[~change].all()))
        return exact_denoiser(objective)(latent, timestep)

    result = sample(watching, objective, noise, 10, before, change, ratio)
    # At the very first step of a flow, the perturbed image is pure noise in any case.
    assert followed[1:] == [step < guided for step in range(1, 10)]
    free = sample(exact_denoiser(objective), objective, noise, 10)
    torch.testing.assert_close(result * change, free * change)


def test_each_image_may_have_its_own_ratio():
    flow, ratios = RectifiedFlow(), [0.2, 0.9]
    noise, before, change = normal(2, 4, 8, 8), normal(2, 4, 8, 8, seed=1), normal(2, 1, 8, 8) > 0
    mixed, *alike = (
        sample(exact_denoiser(flow), flow, noise, 10, before, change, ratio)
        for ratio in (ratios, *ratios)
    )
    assert not torch.equal(*alike)
    torch.testing.assert_close(mixed, torch.stack([alike[0][0], alike[1][1]]))


def test_extrapolation_keeps_the_variance_that_plain_euler_steps_lose():
    plain, noise = RectifiedFlow(), normal(2, 4, 8, 8)
    plain.extrapolates = False
    kept = [
        sample(exact_denoiser(flow), flow, noise, 10).std() / (DEVIATION * noise.std())
        for flow in (plain, RectifiedFlow())
    ]
    assert kept[0] < 0.9
    assert kept[1] == pytest.approx(1, abs=0.03)


def test_only_the_noisy_steps_have_classifier_free_guidance():
    flow, cfg_at = RectifiedFlow(), []

    def with_cfg(latent, timestep):
        cfg_at.append(round(timestep.item()))
        return latent

    sample(exact_denoiser(flow), flow, normal(1, 1, 2, 2), 10, with_cfg=with_cfg)
    assert cfg_at == [1000, 900, 800, 700, 600, 500]


@both
def test_the_exact_denoiser_has_the_least_loss(objective):
    clean, exact = MEAN + DEVIATION * normal(256, 2, 8, 8, seed=5), exact_denoiser(objective)

    def loss(gain, bias):
        def denoise(latent, timestep):
            output = exact(latent, timestep)
            output[:, :2] = gain * output[:, :2] + bias
            return output

        return objective.loss(denoise, clean, torch.Generator().manual_seed(0)).mean()

    assert all(loss(1, 0) < loss(*flaw) for flaw in [(0.9, 0), (1.1, 0), (1, 0.1), (1, -0.1)])


def test_the_variational_term_is_the_divergence_in_bits_and_trains_the_variance_alone():
    objective, clean, seen = NoisePrediction(), normal(4, 1, 2, 2), {}
    output = normal(4, 2, 2, 2, seed=2).requires_grad_()

    def denoise(latent, timestep):
        seen.update(latent=latent.double(), timestep=timestep)
        return output

    loss = objective.loss(denoise, clean, torch.Generator().manual_seed(3))
    betas = objective.scheduler.betas.double()
    at = seen["timestep"].view(-1, 1, 1, 1)
    beta, kept, earlier = betas[at], (1 - betas).cumprod(0)[at], (1 - betas).cumprod(0)[at - 1]
    predicted, mix = output.detach().double().chunk(2, dim=1)
    noise = (seen["latent"] - kept.sqrt() * clean) / (1 - kept).sqrt()
    guess = (seen["latent"] - (1 - kept).sqrt() * predicted) / kept.sqrt()
    variance, share = beta * (1 - earlier) / (1 - kept), (mix + 1) / 2
    weight = earlier.sqrt() * beta / (1 - kept)
    divergence = torch.distributions.kl_divergence(
        torch.distributions.Normal(weight * clean, variance.sqrt()),
        torch.distributions.Normal(weight * guess, (beta**share * variance ** (1 - share)).sqrt()),
    )
    bound = loss.detach().double() - (predicted - noise) ** 2
    torch.testing.assert_close(bound, divergence / math.log(2), atol=1e-5, rtol=1e-2)

    loss.sum().backward()
    torch.testing.assert_close(
        output.grad[:, :1], (2 * (predicted - noise)).float(), atol=1e-4, rtol=0
    )
    assert output.grad[:, 1:].abs().min() > 0


def test_the_fast_solver_beats_ddim_in_as_many_steps():
    objective, noise = NoisePrediction(), normal(2, 4, 8, 8)
    exact = MEAN + DEVIATION * noise
    ddim, fast = (
        (sample(exact_denoiser(objective), objective, noise, 8, fast=fast) - exact).abs().mean()
        for fast in (False, True)
    )
    assert fast < ddim / 3


@pytest.mark.parametrize("ratio", [0, 0.3, 0.5, 1])
def test_fast_steps_are_guided_at_the_times_when_the_papers_are(ratio):
    objective = NoisePrediction()
    paper, fast = objective.schedule(50), objective.schedule(8, fast=True)
    guided = paper.times[: round(ratio * 50)].tolist()
    expected = [time >= min(guided, default=1000) for time in fast.times.tolist()]
    assert [least <= ratio + 1e-9 for least in fast.guided_from] == expected


@both
@pytest.mark.parametrize("fast", [False, True])
def test_every_step_count_goes_from_noise_to_data_one_level_at_a_time(objective, fast):
    """With a perfect prediction for one signal and one noise, each step lands on the next level."""
    signal, noise = torch.full((1, 1, 1, 1), 2.0), torch.full((1, 1, 1, 1), -1.0)
    is_flow = isinstance(objective, RectifiedFlow)
    for steps in range(1, 1001 if not fast else 60):  # from 50 on, fast is the plain solver
        scheduler, times, weights, guided_from = objective.schedule(steps, fast)
        assert len(times) == len(weights) == len(guided_from) == steps
        assert 0 <= times[-1] <= times[0] == (1000 if is_flow else 999)
        assert (times.diff() < 0).all()
        told = torch.cat(levels(objective, times), 1).flatten(1)
        torch.testing.assert_close(told, torch.tensor(weights), atol=1e-4, rtol=0)
        # The flow scheduler counts its own steps, so of a long run it takes the first few.
        for step in range(steps) if steps < 60 else (0, 1) if is_flow else (steps // 3, steps - 1):
            (a, b), (c, d) = weights[step], [*weights, (1, 0)][step + 1]
            given = noise - signal if is_flow else noise
            after = scheduler.step(given, scheduler.timesteps[step], a * signal + b * noise)
            assert after.prev_sample.item() == pytest.approx(2 * c - d, abs=2e-3), (steps, step)


@both
@pytest.mark.parametrize("steps", [61, 103, 201, 600, 999])
def test_counts_that_do_not_divide_a_thousand_keep_the_datas_spread(objective, steps):
    noise = normal(2, 4, 8, 8)
    found = sample(exact_denoiser(objective), objective, noise, steps)
    assert found.std() / noise.std() == pytest.approx(DEVIATION, abs=0.03)
