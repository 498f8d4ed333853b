import re
import sys

import numpy as np
import PIL.Image
import pytest
import torch
from builders import finish, manifest, pair_folder, read_samples, save, scene, start
from safetensors.torch import load_file, save_file
from segment_anything import SamAutomaticMaskGenerator, SamPredictor, sam_model_registry

from changen import ChangenError
from changen.detectors.encoders.sam import sam_encoder
from changen.segmenters.sam.checkpoints import DEFAULT_SAM, Checkpoint, find_checkpoint
from changen.segmenters.sam.generator import MaskGenerator, load_sam
from changen.segmenters.sam.original import sam_like

CPU = torch.device("cpu")
BRIEF = ("--n", 2, "--size", 64, "--steps", 1, "--batch-size", 2)


def iou(first, second):
    return (first & second).sum() / max(1, (first | second).sum())


def from_hub(name):
    try:
        return find_checkpoint(name)
    except ChangenError:
        pytest.skip(f"{name} is not cached, and the hub is out of reach")


def all_logits(sam, image, points):
    embedding = sam.embed(image)
    cells, filters, quality = sam.decoder.attend(embedding, sam.prompts(points))
    wanted = torch.ones_like(quality, dtype=torch.bool)
    clicked = torch.zeros(len(points), dtype=torch.long)
    return sam.decoder.logits(embedding, cells, filters, wanted, clicked), quality


@pytest.fixture
def every_cell_in_full(monkeypatch):
    monkeypatch.setattr("changen.segmenters.sam.decoder.SURE_LOGIT", torch.inf)


@pytest.mark.parametrize("kind", ["vit_b", "vit_l", "vit_h"])
def test_the_released_sizes_are_recognised(kind):
    def outline(sam):
        blocks = sam.image_encoder.blocks
        return repr(sam), [(block.window_size, block.attn.num_heads) for block in blocks]

    with torch.device("meta"):
        sam = sam_model_registry[kind]()
        rebuilt = sam_like({name: tuple(value.shape) for name, value in sam.state_dict().items()})
    assert outline(rebuilt) == outline(sam)


@torch.inference_mode()
@pytest.mark.usefixtures("every_cell_in_full")
def test_the_decoder_gives_the_makers_logits(small_sam):
    image, predictor = scene(0, 64, 64)[0], SamPredictor(small_sam[0])
    predictor.set_image(image)
    points = torch.tensor([[0.2, 0.7], [0.9, 0.1]])
    _, quality, logits = predictor.predict_torch(points[:, None] * 64, torch.ones(2, 1))
    ours, our_quality = all_logits(load_sam(find_checkpoint(small_sam[1]), CPU), image, points)
    torch.testing.assert_close(our_quality, quality)
    torch.testing.assert_close(ours, logits.flatten(0, 1), atol=1e-4 * logits.abs().max(), rtol=0)


@torch.inference_mode()
@pytest.mark.usefixtures("every_cell_in_full")
def test_the_decoder_gives_transformers_logits_for_sam2(small_sam2):
    model, folder = small_sam2
    sam, image = load_sam(find_checkpoint(folder), CPU), scene()[0]
    points = torch.tensor([[0.2, 0.7], [0.9, 0.1]])
    theirs = model(sam.pixels(image), points[None, :, None] * sam.input_side)
    ours, quality = all_logits(sam, image, points)
    logits = theirs.pred_masks[0].flatten(0, 1)
    torch.testing.assert_close(quality, theirs.iou_scores[0])
    torch.testing.assert_close(ours, logits, atol=1e-4 * logits.abs().max(), rtol=0)


@pytest.mark.usefixtures("every_cell_in_full")
@pytest.mark.parametrize("shape", [(64, 64), (32, 64), (96, 48)])
def test_masks_are_the_makers_whatever_the_images_shape(small_sam, shape):
    image = scene(0, *shape)[0]
    theirs = SamAutomaticMaskGenerator(small_sam[0], 1, pred_iou_thresh=0.1, box_nms_thresh=1)
    reference = [found["segmentation"] for found in theirs.generate(image)]
    masks = list(MaskGenerator(load_sam(find_checkpoint(small_sam[1]), CPU), 1, 0.1, 0.9)(image))
    assert masks
    assert all(max(iou(mask, other) for other in reference) > 0.85 for mask in masks)


@torch.inference_mode()
def test_transformers_folder_of_the_first_sam_gives_its_masks(tmp_path):
    from transformers import SamConfig, SamModel

    encoder = {"hidden_size": 16, "num_hidden_layers": 2, "num_attention_heads": 2, "mlp_dim": 32}
    encoder |= {"output_channels": 32, "image_size": 64, "window_size": 2, "num_pos_feats": 16}
    config = SamConfig(
        vision_config=encoder | {"global_attn_indexes": [1]},
        prompt_encoder_config={"hidden_size": 32, "image_size": 64},
        mask_decoder_config={"hidden_size": 32, "mlp_dim": 32, "layer_norm_eps": 1e-5},
    )
    theirs = SamModel(config).eval()
    for weights in theirs.parameters():
        weights.normal_(0, 0.3)
    theirs.save_pretrained(tmp_path)
    sam, pixels = load_sam(find_checkpoint(tmp_path), CPU), torch.randn(1, 3, 64, 64)
    expected = theirs(pixels, torch.tensor([[[[20.0, 30.0]]]]))
    prompts = sam.model.prompt_encoder
    clicks = prompts((torch.tensor([[[20.0, 30.0]]]), torch.ones(1, 1)), None, None)
    features = sam.model.image_encoder(pixels)
    masks, _ = sam.model.mask_decoder(features, prompts.get_dense_pe(), *clicks, True)
    torch.testing.assert_close(masks, expected.pred_masks[0], atol=2e-3, rtol=1e-2)


def as_the_makers_name_it(key):
    for hubs, makers in [
        (r"vision_encoder\.backbone", "image_encoder.trunk"),
        (r"vision_encoder\.neck\.convs\.(\d)", r"image_encoder.neck.convs.\1.conv"),
        (r"^(mask_decoder|prompt_encoder)", r"sam_\1"),
        ("no_memory_embedding", "no_mem_embed"),
        (r"\.projection", ".proj"),
        ("shared_embedding.positional_embedding", "pe_layer.positional_encoding_gaussian_matrix"),
        (r"\.mask_embed\.conv(\d)", lambda m: f".mask_downscaling.{3 * int(m[1]) - 3}"),
        (r"\.mask_embed\.layer_norm(\d)", lambda m: f".mask_downscaling.{3 * int(m[1]) - 2}"),
        (r"upscale_conv(\d)", lambda m: f"output_upscaling.{3 * int(m[1]) - 3}"),
        ("upscale_layer_norm", "output_upscaling.1"),
        ("layer_norm", "norm"),
        (r"\.o_proj", ".out_proj"),
        (r"(head|mlps\.\d)\.layers\.0", r"\1.layers.1"),
        (r"mlp\.proj_out", "mlp.layers.1"),
        ("proj_out", "layers.2"),
        ("proj_in", "layers.0"),
    ]:
        key = re.sub(hubs, makers, key)
    return key


def test_the_makers_file_of_sam2_gives_the_same_model(tmp_path):
    hub = from_hub(DEFAULT_SAM)
    weights = load_file(hub.weights)
    del weights["shared_image_embedding.positional_embedding"]
    for kind, row in enumerate(weights.pop("prompt_encoder.point_embed.weight").split(1)):
        weights[f"prompt_encoder.point_embeddings.{kind}.weight"] = row
    content = {"model": {as_the_makers_name_it(key): value for key, value in weights.items()}}
    torch.save(content, tmp_path / "sam2.1_hiera_tiny.pt")
    first, second = (load_sam(one, CPU).model for one in (hub, find_checkpoint(tmp_path)))
    torch.testing.assert_close(first.state_dict(), second.state_dict(), atol=0, rtol=0)
    pixels = torch.randn(1, 3, 256, 256)
    assert torch.equal(*(one.vision_encoder(pixels).last_hidden_state for one in (first, second)))


def test_real_weights_outline_whole_roofs(changen, tmp_path):
    from_hub(DEFAULT_SAM)
    image = np.random.default_rng(0).integers(50, 70, (256, 256, 3), np.uint8)
    roofs = np.zeros((256, 256), np.uint8)
    for number, (y, x) in enumerate([(16, 20), (80, 146), (210, 76)], 1):
        roofs[y : y + 28, x : x + 36] = number
        image[roofs == number] = 230, 200, 190
    save(tmp_path / "images/a.png", image)
    flags = ("--segmenter", "sam", "--points-per-side", 4, "--cache-dir", tmp_path / "cache")
    assert DEFAULT_SAM in changen("segment", "--source", tmp_path / "images", *flags).err
    [entry] = (tmp_path / "cache").rglob("*.png")
    objects = np.array(PIL.Image.open(entry))
    for roof in (roofs == number for number in (1, 2, 3)):
        assert iou(roof, objects == np.bincount(objects[roof]).argmax()) > 0.85


def test_offline_with_nothing_cached_is_a_clear_error(source, tmp_path):
    offline = {"HF_HUB_OFFLINE": "1", "HF_HOME": str(tmp_path), "HF_HUB_CACHE": str(tmp_path)}
    command = (sys.executable, "-m", "changen", "segment", "--source", source, "--segmenter", "sam")
    message = finish(start(*command, env=offline), code=2).stderr
    assert f"SAM '{DEFAULT_SAM}' is no file or folder, is not cached" in message
    assert "Traceback" not in message


@pytest.mark.parametrize(
    ("name", "message"),
    [
        ("other.pth", "other.pth is not a checkpoint of SAM"),
        ("cut.pt", "truncated"),
        ("weights/absent.pth", "does not exist"),
        ("source", "holds no weights"),
    ],
)
def test_other_files_are_not_taken_for_sam(changen, source, tmp_path, monkeypatch, name, message):
    monkeypatch.chdir(tmp_path)
    torch.save(torch.nn.Linear(2, 2).state_dict(), "other.pth")
    (tmp_path / "cut.pt").write_bytes((tmp_path / "other.pth").read_bytes()[:300])
    assert message in changen("segment", "--source", source, "--checkpoint", name, code=2).err


def test_the_family_is_told_without_loading(tmp_path):
    save_file({"image_encoder.trunk.pos_embed": torch.zeros(1)}, tmp_path / "two.safetensors")
    save_file({"image_encoder.pos_embed": torch.zeros(1)}, tmp_path / "one.safetensors")
    families = [Checkpoint("", tmp_path / f"{name}.safetensors").is_sam2 for name in ("one", "two")]
    assert families == [False, True]


def test_each_setting_has_a_cache_of_its_own(changen, source, small_sam):
    usual = ("segment", "--source", source, "--checkpoint", small_sam[1], "--points-per-side", 1)
    others = ["--sam-block=128", "--sam-quality=0.5", "--sam-stability=0.5", "--sam-masks=stock"]
    folders = {changen(*usual, *flags).out.split(": ")[1] for flags in [[], *zip(others)]}
    assert len(folders) == 5


@pytest.mark.parametrize("masks", ["objects", "stock"])
def test_a_model_trained_with_sam_remembers_it(changen, source, small_sam, tmp_path, masks):
    checkpoint, model = small_sam[1], tmp_path / "m"
    sam = ("--checkpoint", checkpoint, "--points-per-side", 2, "--sam-masks", masks)
    small = ("--steps", 1, "--size", 32, "--batch-size", 2)
    changen("train", "--source", source / "images", *sam, "--out", model, *small)
    command = ("synth", "--source", source / "images", "--model", model, *BRIEF)
    assert "is given contours" not in changen(*command, "--out", tmp_path / "out").err
    record = manifest(tmp_path / "out")["segmenter"]
    assert (record["name"], record["points_per_side"]) == ("sam", 2)
    assert record.get("block") == {"objects": 512, "stock": None}[masks]
    assert all(sample["t1_mask.png"].any() for sample in read_samples(tmp_path / "out"))
    checkpoint.unlink()
    assert "SAM needs --checkpoint" in changen(*command, "--out", tmp_path / "other", code=2).err


def test_a_set_begun_with_the_makers_generator_goes_on_with_it(
    changen, source, small_sam, tmp_path
):
    sam = ("--segmenter", "sam", "--checkpoint", small_sam[1], "--points-per-side", 2)
    command = ("synth", "--source", source, *sam, *BRIEF, "--out", tmp_path / "out")
    changen(*command, "--sam-masks", "stock")
    changen(*command, "--n", 3)
    assert manifest(tmp_path / "out")["segmenter"].keys() == {"name", "points_per_side", "sha256"}


def test_a_detector_on_sam2_needs_the_checkpoint_only_to_start(changen, small_sam2, tmp_path):
    (model, folder), real = small_sam2, pair_folder(tmp_path / "real")
    small = ("--steps", 1, "--batch-size", 2, "--size", 64, "--width", 8, "--arch", "sa-cdnet")
    changen("train-detector", "--data", real, "--backbone", folder, "--out", tmp_path / "d", *small)
    (folder / "model.safetensors").unlink()
    changen("eval", "--detector", tmp_path / "d", "--data", real)
    kept = load_file(tmp_path / "d/detector.safetensors")["backbone.body.trunk.pos_embed"]
    assert torch.equal(kept, model.vision_encoder.backbone.pos_embed)


@torch.inference_mode()
def test_the_backbone_gives_the_features_of_sam2s_own_trunk(small_sam2):
    (model, folder), pixels = small_sam2, torch.randn(1, 3, 64, 96)
    stages = model.vision_encoder.backbone(pixels).intermediate_hidden_states
    for ours, theirs in zip(sam_encoder(str(folder))(pixels), stages, strict=True):
        expected = torch.nn.functional.layer_norm(theirs, theirs.shape[-1:])
        torch.testing.assert_close(ours.permute(0, 2, 3, 1), expected, atol=1e-4, rtol=1e-3)


@pytest.mark.parametrize("method", ["anychange", "cva"])
def test_the_untrained_detectors_take_sam2(changen, small_sam2, tmp_path, method):
    image = save(tmp_path / "a.png", scene()[0])
    flags = ("--detector", method, "--encoder", small_sam2[1], "--out", tmp_path / "map.png")
    few = ("--points-per-side", 2) if method == "anychange" else ()
    assert changen("detect", image, image, *flags, *few).out.startswith("0.00% changed")
