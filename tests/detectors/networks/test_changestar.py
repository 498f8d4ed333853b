import math

import pytest
import timm
import torch
from safetensors.torch import save_file

from changen import ChangenError
from changen.detectors.encoders.backbone import Backbone
from changen.detectors.networks.changestar import ChangeStar
from changen.detectors.networks.network import segmentation_loss


def pairs(height, width):
    generator = torch.Generator().manual_seed(0)
    return torch.randint(256, (2, 2, height, width, 3), generator=generator, dtype=torch.uint8)


@pytest.mark.parametrize("name", ["test_resnet", "test_vit", "swin_tiny_patch4_window7_224"])
@torch.no_grad()
def test_swapping_the_dates_swaps_the_classes_and_keeps_the_change(name):
    torch.manual_seed(0)
    network, images = ChangeStar(Backbone(name, 16), 16, 3).eval(), pairs(70, 100)
    forward, backward = network(images), network(images.flip(1))
    assert forward.change.shape == (2, 1, 70, 100)
    assert forward.classes.shape == (2, 2, 3, 70, 100)
    assert forward.change.std() > 0.01
    torch.testing.assert_close(forward.change, backward.change, atol=1e-4, rtol=0)
    torch.testing.assert_close(forward.classes, backward.classes.flip(1), atol=1e-4, rtol=0)
    torch.testing.assert_close(network(images[1:]).change, forward.change[1:], atol=1e-4, rtol=0)


@pytest.mark.parametrize("name", ["test_resnet", "test_vit"])
def test_every_weight_takes_part(name):
    """Several ranks hang on a weight without a gradient."""
    network = ChangeStar(Backbone(name, 16), 16, 1)
    sum(logits.sum() for logits in network(pairs(64, 64))[:2]).backward()
    trained = {key: one for key, one in network.named_parameters() if one.requires_grad}
    assert [key for key, one in trained.items() if one.grad is None] == []


def test_backbone_weights_come_from_a_file(tmp_path):
    weights = timm.create_model("test_resnet").state_dict()
    save_file(weights, tmp_path / "model.safetensors")
    loaded = Backbone("test_resnet", 8, str(tmp_path / "model.safetensors")).body.state_dict()
    assert torch.equal(loaded["layer1.0.conv1.weight"], weights["layer1.0.conv1.weight"])
    (tmp_path / "model.pth").touch()
    with pytest.raises(ChangenError, match="safetensors"):
        Backbone("test_resnet", 8, str(tmp_path / "model.pth"))


def test_a_mistyped_backbone_gets_the_nearest_name():
    with pytest.raises(ChangenError, match="Did you mean 'resnet18'"):
        Backbone("resnett18", 8)


def test_binary_loss_on_a_worked_case():
    """Probabilities 3/4, 1/2 and 1/4 for labels 1, 1 and 0; a fourth pixel is ignored."""
    logits = torch.tensor([math.log(3), 0, -math.log(3), 9]).view(1, 1, 1, 4)
    entropy = -(2 * math.log(3 / 4) + math.log(1 / 2)) / 3
    dice = 1 - (1.25 + 1) / (1.25 + 0.75 / 2 + 0.25 / 2 + 1)
    loss = segmentation_loss(logits, torch.tensor([[[1, 1, 0, 255]]]))
    assert float(loss) == pytest.approx(entropy + dice)


def test_class_loss_on_a_worked_case():
    """Even odds over three classes, for labels 0 and 0."""
    dice = [1 - (2 / 3 + 1) / (4 / 3 + 1), *[1 - 1 / (1 / 3 + 1)] * 2]
    loss = segmentation_loss(torch.zeros(1, 3, 1, 3), torch.tensor([[[0, 0, 255]]]))
    assert float(loss) == pytest.approx(math.log(3) + sum(dice) / 3)
    assert segmentation_loss(torch.randn(1, 3, 2, 2), torch.full((1, 2, 2), 255)) == 0
