import numpy as np
import pytest
import torch
from builders import randomised

from changen import RSDiT
from changen.generator.network.equal_parts import Distinct
from changen.imagery.drawn_masks import draw_mask


def network():
    return randomised(RSDiT(4, 2, depth=4, width=32, heads=2)).double()


def conditions(kind, side):
    masks = torch.zeros(3, side, side, dtype=torch.long)
    if kind == "houses":
        masks[0, 5:30, 20:41] = masks[1, -9:, :17] = 1
    if kind == "streets":
        masks = torch.from_numpy(
            np.stack([draw_mask(side, np.random.default_rng(n)) for n in range(3)])
        )
    if kind == "noise":
        masks = torch.randint(2, masks.shape, generator=torch.Generator().manual_seed(0))
    maps = torch.nn.functional.one_hot(masks.long(), 2).permute(0, 3, 1, 2).double()
    maps[2] = 0  # as after condition dropout
    return maps


@pytest.mark.parametrize("kind", ["empty", "houses", "streets", "noise"])
@pytest.mark.parametrize("side", [128, 120])
def test_reuse_changes_neither_outputs_nor_gradients(kind, side):
    model, condition, results = network(), conditions(kind, side), []
    latent = torch.randn(3, 4, side // 8, side // 8, generator=torch.Generator().manual_seed(1))
    for reuses in (True, False):
        model.reuses_mask_work = reuses
        output = model(latent.double(), torch.tensor([5, 400, 900]), condition)
        gradients = torch.autograd.grad(output.square().sum(), list(model.parameters()))
        results.append([output, model.embed_condition(condition, latent.shape[-2:]), *gradients])
    torch.testing.assert_close(*results)


def test_a_plain_mask_needs_few_vectors_and_noise_falls_back():
    embed = network().y_embedder.once_for_equal_parts
    plain = embed(conditions("houses", 128), (8, 8))
    assert isinstance(plain, Distinct)
    assert len(plain.vectors) < plain.ids.numel() / 3
    assert torch.is_tensor(embed(conditions("noise", 128)[:2], (8, 8)))


def test_a_condition_that_wants_a_gradient_gets_one_in_every_pixel():
    condition = conditions("empty", 32).requires_grad_()
    network()(torch.ones(3, 4, 4, 4).double(), torch.ones(3), condition).sum().backward()
    assert condition.grad.abs().sum(1).min() > 0
