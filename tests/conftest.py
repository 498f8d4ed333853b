import gc
import logging
from functools import partial
from typing import NamedTuple

import pytest
import torch
from browser import open_page  # noqa: F401
from builders import labelled_folder, randomised, small_pipeline
from diffusers import AutoencoderKL
from hypothesis import settings
from segment_anything import modeling

from changen.cli.app import main
from changen.generator.folder import save_model

settings.register_profile("seeded", derandomize=True, max_examples=25, deadline=None, database=None)
settings.load_profile("seeded")
# pytest listens to each logger that does not propagate, and with a listener PyTorch writes out
# every step of an export.
logging.getLogger("torch.__trace").propagate = True


def pytest_collection_finish():
    """The libraries' million objects need not be searched for garbage again and again."""
    gc.freeze()
    gc.set_threshold(100_000, 20, 20)


def pytest_runtest_setup(item):
    if item.get_closest_marker("gpu") and not torch.accelerator.is_available():
        pytest.skip("there is no GPU")


class Result(NamedTuple):
    code: int
    out: str
    err: str


@pytest.fixture(autouse=True)
def _own_folders(tmp_path_factory, monkeypatch):
    monkeypatch.setenv("CHANGEN_CACHE", str(tmp_path_factory.mktemp("cache")))
    monkeypatch.delenv("CHANGEN_DATA", raising=False)


@pytest.fixture
def changen(capsys):
    """Runs the command line in this process, and checks its exit code."""

    def run(*arguments, code=0):
        with pytest.raises(SystemExit) as stop:
            main([str(argument) for argument in arguments])
        result = Result(stop.value.code, *capsys.readouterr())
        assert result.code == code, result.err
        return result

    yield run
    logger = logging.getLogger("changen")
    logger.handlers, logger.propagate = [], True


@pytest.fixture
def source(tmp_path):
    return labelled_folder(tmp_path / "source")


@pytest.fixture
def quick_fitting(monkeypatch):
    """Fits codecs and looks to eight crops, for tests that do not judge the pictures."""
    monkeypatch.setattr("changen.training.generator.new_model.CODEC_FITTING_PIXELS", 0)


@pytest.fixture(scope="session")
def model(tmp_path_factory):
    folder = tmp_path_factory.mktemp("model")
    save_model(small_pipeline(), folder)
    return folder


@pytest.fixture
def synth(changen, source, model):
    """`changen synth` with a small source and model. Later flags override these."""

    def run(out, *flags, code=0):
        usual = ("--source", source, "--model", model, "--n", 6, "--size", 64, "--shard-size", 4)
        return changen("synth", *usual, "--batch-size", 2, "--out", out, *flags, code=code)

    return run


@pytest.fixture
def train_detector(changen):
    """`changen train-detector` with a small network that needs no download."""

    def run(data, out, *flags, code=0, recipe="single-encoder"):
        small = ("--backbone", "test_resnet", "--backbone-weights", "random", "--width", 8)
        brief = ("--steps", 2, "--batch-size", 2, "--size", 64, "--precision", "fp32")
        usual = ("--recipe", recipe) * bool(recipe) + small + brief
        return changen("train-detector", "--data", data, "--out", out, *usual, *flags, code=code)

    return run


@pytest.fixture(scope="session")
def small_vae(tmp_path_factory):
    folder = tmp_path_factory.mktemp("vae")
    blocks = {
        "down_block_types": ("DownEncoderBlock2D",) * 4,
        "up_block_types": ("UpDecoderBlock2D",) * 4,
    }
    AutoencoderKL(**blocks, block_out_channels=(8,) * 4, norm_num_groups=4).save_pretrained(folder)
    return folder


@pytest.fixture
def small_sam(tmp_path):
    torch.manual_seed(0)
    encoder = modeling.ImageEncoderViT(
        64,
        16,
        embed_dim=16,
        depth=2,
        num_heads=2,
        out_chans=32,
        use_rel_pos=True,
        window_size=2,
        global_attn_indexes=[1],
        norm_layer=partial(torch.nn.LayerNorm, eps=1e-6),
    )
    decoder = modeling.MaskDecoder(
        transformer_dim=32, transformer=modeling.TwoWayTransformer(2, 32, 8, 32)
    )
    sam = modeling.Sam(encoder, modeling.PromptEncoder(32, (4, 4), (64, 64), 4), decoder).eval()
    # Confident and sharp, so that its random masks pass SAM's own quality filters.
    decoder.iou_prediction_head.layers[-1].bias.data += 2
    for head in decoder.output_hypernetworks_mlps:
        head.layers[-1].weight.data *= 1e5
    torch.save(sam.state_dict(), tmp_path / "sam.pth")
    return sam, tmp_path / "sam.pth"


@pytest.fixture
def small_sam2(tmp_path):
    from transformers import Sam2Config, Sam2Model

    widths = [8, 16, 32, 64]
    trunk = {"model_type": "sam2_hiera_det_model", "hidden_size": 8, "image_size": [128, 128]}
    trunk |= {"embed_dim_per_stage": widths, "blocks_per_stage": [1, 1, 2, 1]}
    encoder = {"backbone_config": trunk, "backbone_channel_list": widths[::-1]}
    encoder |= {"fpn_hidden_size": 32, "backbone_feature_sizes": [[32, 32], [16, 16], [8, 8]]}
    config = Sam2Config(
        vision_config=encoder,
        prompt_encoder_config={"hidden_size": 32, "image_size": 128},
        mask_decoder_config={"hidden_size": 32, "mlp_dim": 32},
    )
    model = randomised(Sam2Model(config), 0.3)
    model.save_pretrained(tmp_path / "sam2")
    return model, tmp_path / "sam2"
