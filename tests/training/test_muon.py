from functools import partial

import pytest
import torch

from changen.training.optimizers import SinglePrecisionMuon


@pytest.mark.parametrize("shape", [(24, 8), (8, 24), (8, 6, 2, 2)])
@pytest.mark.parametrize("has_bf16", [False, True])
def test_it_moves_weights_as_pytorchs_muon_does(shape, has_bf16):
    start, *gradients = torch.randn(4, *shape, generator=torch.Generator().manual_seed(0))
    moves = []
    theirs = partial(torch.optim.Muon, adjust_lr_fn="match_rms_adamw")
    ours = partial(SinglePrecisionMuon, has_bf16=has_bf16)
    for kind, seen_as in ((theirs, (shape[0], -1)), (ours, shape)):
        weights = torch.nn.Parameter(start.clone().view(seen_as))
        optimizer = kind([weights], 0.1, weight_decay=0.2)
        for gradient in gradients:
            weights.grad = gradient.clone().view(seen_as)
            optimizer.step()
        moves.append(weights.detach().view(shape) - start)
        assert set(optimizer.state[weights]) == {"momentum_buffer"}
    assert (moves[0] - moves[1]).norm() < (0.06 if has_bf16 else 0.03) * moves[0].norm()
