import sys
from types import SimpleNamespace

import pytest
import torch
import torch.nn.functional as F
from builders import SHARED, needs_shared, randomised
from safetensors.torch import load_file

from changen import ChangenError, RSDiT
from changen.generator.network.equal_parts import shared_context
from changen.generator.network.layers import Attention
from changen.generator.rsdit import PRESETS, gelu


def inputs(rows=16, columns=16):
    torch.manual_seed(0)
    condition = torch.randn(2, 3, 8 * rows, 8 * columns)
    return torch.randn(2, 4, rows, columns), torch.tensor([10, 900]), condition


@needs_shared
@pytest.mark.parametrize("case", ["square", "ragged"])
@pytest.mark.parametrize("training", [False, True])
def test_matches_the_authors_outputs(case, training):
    network = RSDiT(4, 3, depth=4, width=32, heads=2)
    network.load_state_dict(load_file(SHARED / "reference/rsdit-weights.safetensors"))
    cases = load_file(SHARED / "reference/rsdit-cases.safetensors")
    condition = F.one_hot(cases[f"{case}.labels"].long(), 3).permute(0, 3, 1, 2).float()
    with torch.set_grad_enabled(training):
        output = network(cases[f"{case}.latent"], cases[f"{case}.timestep"], condition)
    assert (output - cases[f"{case}.output"]).abs().max() < 1e-4


def test_presets_have_the_published_sizes():
    with torch.device("meta"):
        counts = {name: RSDiT(**sizes).num_parameters() for name, sizes in PRESETS.items()}
    assert counts["B"] == 140_422_208
    assert 2e6 < counts["tiny"] < 6e6
    assert counts["tiny"] < counts["S"] < counts["B"] < counts["L"] < counts["XL"]
    assert all(counts[f"{name}-light"] < counts[name] for name in ("S", "B", "L", "XL"))


def test_every_fourth_block_is_global():
    blocks = RSDiT(depth=8, width=16, heads=2).blocks
    assert [block.attn.window for block in blocks] == [8, 8, 8, None] * 2


@pytest.mark.parametrize(("window", "reached"), [(4, 16), (None, 96)])
def test_a_token_reaches_its_window_alone(window, reached):
    attention, tokens = randomised(Attention(8, 2, window)), torch.randn(1, 8, 12, 8)
    moved = tokens.clone()
    moved[0, 5, 5] += 1
    assert (attention(tokens) != attention(moved)).any(-1).sum() == reached


@pytest.mark.parametrize(("rows", "columns"), [(2, 2), (7, 19), (18, 5)])
@pytest.mark.parametrize("embedder", ["dense", "strided"])
def test_any_size_gives_a_prediction_for_every_cell(rows, columns, embedder):
    network = randomised(RSDiT(4, 3, 4, 16, 2, embedder=embedder))
    output = network(*inputs(rows, columns))
    assert output.shape == (2, 8, rows, columns)
    assert output.isfinite().all()
    assert output.abs().sum(1).min() > 0


def test_gradient_checkpointing_keeps_the_gradients():
    gradients = []
    for checkpointing in (False, True):
        network = randomised(RSDiT(4, 3, 4, 16, 2)).train()
        if checkpointing:
            network.enable_gradient_checkpointing()
        network(*inputs()).square().sum().backward()
        gradients.append(torch.cat([weight.grad.flatten() for weight in network.parameters()]))
    torch.testing.assert_close(*gradients)


def test_xformers_is_given_tokens_before_heads(monkeypatch):
    calls = []

    def by_its_documentation(query, key, value):
        calls.append(query.shape)
        scores = torch.einsum("bmhk,bnhk->bhmn", query, key) * query.shape[-1] ** -0.5
        return torch.einsum("bhmn,bnhk->bmhk", scores.softmax(-1), value)

    stand_in = SimpleNamespace(memory_efficient_attention=by_its_documentation)
    monkeypatch.setitem(sys.modules, "xformers.ops", stand_in)
    network = randomised(RSDiT(4, 3, 4, 16, 2))
    expected = network(*inputs())
    network.use_attention("xformers")
    torch.testing.assert_close(network(*inputs()), expected)
    assert calls == [(2, 64, 2, 8)] * 4


def test_missing_xformers_is_named(monkeypatch):
    monkeypatch.setitem(sys.modules, "xformers.ops", None)
    with pytest.raises(ChangenError, match="xformers is not installed"):
        RSDiT(depth=1, width=16, heads=2).use_attention("xformers")


@pytest.mark.parametrize("size", [(32, 32), (22, 37)])
def test_sharing_the_modulation_leaves_the_output(size):
    network = randomised(RSDiT(4, 3, 4, 128, 2))
    latent, timestep, noisy = inputs(*size)
    masks = torch.zeros_like(noisy)
    masks[0, 1, 20:50, 30:45] = 1
    masks[1] = noisy[1]
    with torch.no_grad():
        embedding = network.embed_condition(masks, size)
        shared = shared_context(embedding)
        quick = network.denoise(latent, timestep, embedding, shared)
    tokens = embedding[0, ..., 0].numel()
    assert len(shared.tables[0]) < tokens / 3
    assert len(shared.tables[1]) == tokens
    torch.testing.assert_close(quick, network(latent, timestep, masks), rtol=1e-4, atol=1e-4)


def test_tokens_with_one_key_are_kept_apart():
    embedding = torch.zeros(1, 1, 3, 128)
    embedding[0, 0, 0, 0], embedding[0, 0, 1, -1] = 2, 1
    assert torch.equal(shared_context(embedding).through(lambda table: table), embedding)


def test_xformers_that_does_not_load_is_not_called_missing(monkeypatch):
    monkeypatch.setitem(sys.modules, "xformers.ops", type(sys)("xformers.ops"))
    with pytest.raises(
        ChangenError, match=r"does not load here .*memory_efficient_attention.*mslk"
    ):
        RSDiT(depth=1, width=16, heads=2).use_attention("xformers")


def test_the_quick_gelu_is_pytorchs():
    x = torch.cat([torch.linspace(-12, 12, 999), torch.tensor([-1e15, 1e15])])
    torch.testing.assert_close(gelu(x), torch.nn.functional.gelu(x, approximate="tanh"))
