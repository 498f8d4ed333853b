import json
import math

import pytest
import torch
from builders import pair_folder
from safetensors.torch import load_file, save_file

from changen import ChangenError
from changen.detectors.encoders.backbone import Backbone
from changen.detectors.encoders.dinov2 import as_timm
from changen.detectors.encoders.encoder import Encoder
from changen.detectors.networks.network import Logits, segmentation_loss
from changen.detectors.networks.sa_cdnet import SACDNet, fuse
from changen.detectors.networks.sam_cd import TEMPERATURE, SamCD, temporal_loss
from changen.detectors.networks.unet import UNet


def weights(folder):
    return load_file(folder / "detector.safetensors")


def config(folder):
    return json.loads((folder / "detector.json").read_text())


@pytest.mark.parametrize(("arch", "classes"), [(SamCD, 0), (SACDNet, 0), (SACDNet, 1)])
@pytest.mark.parametrize("encoder", ["test_resnet", "test_vit"])
def test_the_loss_reaches_every_weight_but_the_encoders(arch, classes, encoder):
    """Several ranks hang on a weight without a gradient."""
    network = arch(Backbone(encoder, 8), 8, classes).train()
    logits = network(torch.randint(256, (2, 2, 70, 90, 3), dtype=torch.uint8))
    assert logits.change.shape == (2, 1, 70, 90)
    network.loss(logits, torch.randint(2, (2, 3, 70, 90))).backward()
    without = {key for key, one in network.named_parameters() if one.grad is None}
    assert without == {key for key, one in network.named_parameters() if not one.requires_grad}
    encoders = {f"backbone.body.{key}" for key, _ in network.backbone.body.named_parameters()}
    assert without - encoders == ({"fusion"} if classes else set())


@pytest.mark.parametrize("encoder", ["test_resnet", "test_vit+test_resnet"])
def test_the_unet_uses_all_its_weights_and_takes_the_dates_in_either_order(encoder):
    network = UNet(Backbone(encoder, 8, cell=UNet.cell).freeze(), 8, 3).train()
    pairs = torch.randint(256, (2, 2, 70, 120, 3), dtype=torch.uint8)
    network.loss(network(pairs), torch.randint(2, (2, 3, 70, 120))).backward()
    assert all(one.grad is not None for one in network.parameters() if one.requires_grad)
    forward, backward = network.eval()(pairs), network(pairs.flip(1))
    assert forward.classes.shape == (2, 2, 3, 70, 120)
    torch.testing.assert_close(forward.change, backward.change)
    torch.testing.assert_close(forward.classes, backward.classes.flip(1))


@pytest.mark.parametrize("arch", ["sam-cd", "sa-cdnet"])
def test_training_finds_change_and_leaves_the_encoder_as_it_was(
    changen, train_detector, tmp_path, arch
):
    torch.manual_seed(1)
    encoder = Encoder("test_resnet").body.state_dict()
    save_file(encoder, tmp_path / "encoder.safetensors")
    real = pair_folder(tmp_path / "real", "abcd")
    (tmp_path / "plain.yaml").write_text("colour_jitter: 0\nobject_shade: 0\nmisregistration: 0")
    flags = ("--arch", arch, "--steps", 80, "--batch-size", 4, "--learning-rate", 0.02)
    flags += ("--backbone-weights", tmp_path / "encoder.safetensors")
    train_detector(real, tmp_path / "out", *flags, "--config", tmp_path / "plain.yaml")
    trained = weights(tmp_path / "out")
    assert any("running_mean" in key for key in encoder)
    assert all(torch.equal(trained[f"backbone.body.{key}"], one) for key, one in encoder.items())
    scores = changen("eval", "--detector", tmp_path / "out", "--data", real, "--json").out
    assert json.loads(scores)["f1"] > 0.5


def test_the_temporal_loss_on_a_worked_case():
    """Odds of 3:1 against 1:3 have a cosine of 0.6. Equal latents cost nothing, nor does change."""
    leaning = torch.tensor([math.log(3) * TEMPERATURE, 0])
    before, after = (
        torch.stack([leaning] * 3),
        torch.stack([leaning.flip(0), leaning, -9 * leaning]),
    )
    latents = torch.stack([before.T, after.T]).view(1, 2, 2, 1, 3)
    unchanged = torch.tensor([[[True, True, False]]])
    assert float(temporal_loss(latents, unchanged)) == pytest.approx(0.4 / 2)
    assert temporal_loss(latents.flip(1), unchanged) == temporal_loss(latents, unchanged)
    assert temporal_loss(latents, unchanged & False) == 0


def test_fusion_mixes_probabilities():
    both = torch.tensor([0.9, 0.1]).logit().view(1, 2, 1, 1)
    mixed = fuse(both, torch.tensor(0.75).logit()).sigmoid()
    assert float(mixed) == pytest.approx(0.75 * 0.9 + 0.25 * 0.1)
    assert float(fuse(torch.full((1, 2, 1, 1), 200.0), torch.zeros(()))) == pytest.approx(200)


def test_sa_cdnet_scores_the_fusion_in_fine_tuning_and_the_classes_in_pre_training():
    network, labels = SACDNet(Backbone("test_resnet", 8), 8, 0), torch.ones(1, 3, 2, 2)
    planes = [torch.full((1, 1, 2, 2), float(value)) for value in range(5)]
    losses = [segmentation_loss(plane, labels[:, 0]) for plane in planes]
    both, classes = torch.cat(planes[1:3], 1), torch.stack(planes[3:], 1)
    torch.testing.assert_close(network.loss(Logits(planes[0], None, both), labels), sum(losses[:3]))
    torch.testing.assert_close(
        network.loss(Logits(planes[0], classes, both), labels), sum(losses[1:])
    )


def test_sa_cdnet_pre_trains_on_single_dates_and_is_then_fine_tuned(
    train_detector, source, tmp_path
):
    assert "(pseudo-changes)" in train_detector(source, tmp_path / "pre", "--arch", "sa-cdnet").err
    assert config(tmp_path / "pre")["classes"] == ["background", "building"]
    train_detector(pair_folder(tmp_path / "real"), tmp_path / "tuned", "--init", tmp_path / "pre")
    assert (config(tmp_path / "tuned")["arch"], config(tmp_path / "tuned")["classes"]) == (
        "sa-cdnet",
        [],
    )
    assert weights(tmp_path / "pre")["fusion"] == 0
    assert weights(tmp_path / "tuned")["fusion"] != 0


@torch.no_grad()
def test_sams_encoder_gives_the_librarys_features_without_their_last_scale(small_sam):
    sam, checkpoint = small_sam
    norm, pixels = sam.image_encoder.neck[-1], torch.rand(1, 3, 64, 64)
    norm.weight.normal_()
    norm.bias.normal_()
    sam.image_encoder.pos_embed.normal_()
    torch.save(sam.state_dict(), checkpoint)
    encoder = Encoder("sam", str(checkpoint))
    [ours], theirs = encoder(pixels), sam.image_encoder(sam.preprocess(pixels * 255))
    scaled = ours * norm.weight[:, None, None] + norm.bias[:, None, None]
    torch.testing.assert_close(scaled, theirs, atol=1e-3, rtol=0)
    assert encoder(torch.rand(1, 3, 40, 100))[0].shape == (1, 32, 3, 7)


def test_a_detector_on_sam_needs_the_checkpoint_only_to_start(
    changen, train_detector, small_sam, tmp_path
):
    (sam, checkpoint), real = small_sam, pair_folder(tmp_path / "real")
    flags = ("--arch", "sam-cd", "--backbone", "sam")
    assert "checkpoint" in train_detector(real, tmp_path / "out", *flags, code=2).err
    train_detector(real, tmp_path / "out", *flags, "--backbone-weights", checkpoint)
    checkpoint.unlink()
    train_detector(real, tmp_path / "tuned", "--init", tmp_path / "out")
    assert "f1:" in changen("eval", "--detector", tmp_path / "tuned", "--data", real).out
    kept = weights(tmp_path / "tuned")["backbone.body.image_encoder.neck.0.weight"]
    assert torch.equal(kept, sam.image_encoder.neck[0].weight)


@pytest.mark.parametrize("name", ["sam", "dinov2-small", "test_resnet"])
def test_weights_of_another_kind_are_refused(name, tmp_path):
    save_file({"linear.weight": torch.zeros(2, 2)}, tmp_path / "other.safetensors")
    with pytest.raises(ChangenError, match=r"other\.safetensors"):
        Encoder(name, str(tmp_path / "other.safetensors"))


def test_dinov2s_published_names_become_timms():
    layer = "encoder.layer.3.attention.attention"
    parts = {
        f"{layer}.{part}.bias": torch.tensor([n])
        for n, part in enumerate(["value", "query", "key"])
    }
    rest = ("embeddings.mask_token", "encoder.layer.3.layer_scale2.lambda1", "layernorm.bias")
    renamed = as_timm(parts | dict.fromkeys(rest, torch.zeros(1)))
    assert renamed.keys() == {"blocks.3.attn.qkv.bias", "blocks.3.ls2.gamma", "norm.bias"}
    assert renamed["blocks.3.attn.qkv.bias"].tolist() == [1, 2, 0]


@torch.no_grad()
def test_dinov2_gives_normalised_tokens_at_any_size():
    [cells] = Encoder("facebook/dinov2-small")(torch.rand(1, 3, 28, 42))
    torch.testing.assert_close(cells.std(dim=1), torch.ones(1, 2, 3), atol=0.01, rtol=0)
