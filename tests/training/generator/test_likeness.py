import pytest
import torch
from builders import small_pipeline
from safetensors.torch import load_file

from changen.generator.folder import save_model
from changen.training.generator.likeness import Likeness

ENCODER = ("--backbone", "test_resnet", "--backbone-weights", "random")


@pytest.mark.parametrize("backbone", ["test_resnet", "dinov2-small+test_resnet"])
def test_only_unlike_pixels_that_count_are_a_loss(backbone):
    torch.manual_seed(0)
    likeness = Likeness(backbone, "random", torch.device("cpu"))
    real, other = torch.rand(2, 2, 3, 48, 48) * 2 - 1
    where, other = torch.ones(2, 1, 48, 48), other.requires_grad_()

    def loss(painted, weights):
        return likeness(painted, real, weights, torch.Generator().manual_seed(1))

    assert loss(other, where) > 20 * abs(loss(real, where))
    assert loss(other, 0 * where) == 0
    where[1] = 0
    loss(other, where).backward()
    assert other.grad[0].any()
    assert not other.grad[1].any()
    assert all(weights.grad is None for weights in likeness.parameters())


def test_it_changes_what_is_learned_and_is_not_stored(changen, source, tmp_path):
    save_model(small_pipeline(), tmp_path / "start")
    train = ("train", "--source", source, "--init", tmp_path / "start", "--size", 32, *ENCODER)
    stored = []
    for weight in (0, 50):
        out = tmp_path / str(weight)
        changen(
            *train, "--steps", 2, "--batch-size", 2, "--perceptual-weight", weight, "--out", out
        )
        stored.append(load_file(out / "checkpoint.safetensors"))
    assert stored[0].keys() == stored[1].keys()
    key = "model/final_layer.linear.weight"
    assert not torch.equal(stored[0][key], stored[1][key])


def test_the_papers_objective_is_refused_before_anything_is_written(changen, source, tmp_path):
    flags = ("--objective", "noise", "--perceptual-weight", 1, "--out", tmp_path / "model")
    assert "flow objective" in changen("train", "--source", source, *flags, code=2).err
    assert not (tmp_path / "model" / "training.json").exists()
