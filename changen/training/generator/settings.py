"""Settings of `changen train`, and the defaults that go with each size of network."""

from pathlib import Path
from typing import Any, ClassVar, Literal, Self

from pydantic import model_validator

from changen.common.errors import require
from changen.common.settings import (
    MACHINE,
    NEEDED,
    Attention,
    attention_setting,
    setting,
    share_setting,
)
from changen.generator.catalog import PAPER_CODEC
from changen.imagery.settings import SourceSettings
from changen.training.settings import (
    CROPS,
    NETWORK,
    TWO_ENCODERS,
    BackboneLoopSettings,
    LoopSettings,
    cache_setting,
)

Preset = Literal["tiny", "S", "B", "L", "XL", "S-light", "B-light", "L-light", "XL-light"]
MASK_REUSE = {"auto": None, "on": True, "off": False}  # as `RSDiT.reuses_mask_work`
POOL_TILE = 512
# The fields' own defaults are the paper's recipe.
TINY_RECIPE: dict[str, Any] = {
    "codec": "fitted",
    "objective": "flow",
    "size": 128,
    "steps": 8000,
    "batch_size": 16,
    "optimizer": "muon",
    "learning_rate": 2.5e-3,
    "weight_decay": 0.02,
    "warmup_steps": 50,
    "ema_decay": 0.998,
    "condition_dropout": 0.1,
    "object_weight": 2.0,
    "redraw_plain": 0.75,
    "zoom_out": 2.0,
    "checkpoint_every": 250,
    "preview_every": 500,
}


class CropSettings(LoopSettings, SourceSettings):
    """For a run that learns from a source's crops, and writes a model folder."""

    out: Path = setting(
        NEEDED, "The model folder, with its checkpoint and logs.", metavar="DIR", recorded=False
    )
    size: int = setting(
        256,
        "The side of a crop, a multiple of 16.",
        CROPS,
        metavar="PX",
        least=16,
        most=2048,
        common=True,
    )
    redraw_plain: float = share_setting(
        0.0, "The chance that a crop of one class is drawn again.", CROPS
    )
    zoom_out: float = setting(
        1.0, "A labelled crop covers up to this many times its side.", CROPS, least=1, most=4
    )
    crops_per_scene: int | None = setting(
        None,
        "Crops to cut from a scene each time that it is decoded. By default 32 where the scenes "
        "are large, else 1.",
        CROPS,
        least=1,
        most=1024,
    )
    tile_pool: int | None = setting(
        None,
        f"Cut all crops from the tiles of a run of synth with this --n, --size {POOL_TILE} and the "
        "same --seed. Both then need only that run's blocks to be segmented.",
        CROPS,
        metavar="COUNT",
        least=1,
        most=10**9,
    )
    cache_mb: int = cache_setting(256)
    mask_reuse: Literal["auto", "on", "off"] = setting(
        "auto",
        "Compute the equal parts of a mask once. It has to wait for the device, so 'auto' does it "
        "only on a CPU.",
        MACHINE,
        aliases=("--sparing",),
        recorded=False,
    )

    @model_validator(mode="after")
    def _check_size(self) -> Self:
        require(self.size % 16 == 0, f"--size must be a multiple of 16, not {self.size}.")
        require(
            not self.tile_pool or self.size <= POOL_TILE,
            f"--tile-pool holds tiles of {POOL_TILE} px, so --size cannot be {self.size}.",
        )
        return self


class AddOnSettings(CropSettings):
    """For a short run that adds to a trained model."""

    model: str = setting(
        NEEDED, "The trained model to learn from.", metavar="NAME|DIR|HUB_ID", recorded=False
    )

    optimizer: Literal["adamw", "muon"] = LoopSettings.redeclared("optimizer", "muon")
    warmup_steps: int = LoopSettings.redeclared("warmup_steps", 20)
    ema_decay: float = LoopSettings.redeclared("ema_decay", 0.995)
    checkpoint_every: int = LoopSettings.redeclared("checkpoint_every", 250)
    preview_every: int = LoopSettings.redeclared("preview_every", 500)


class TrainSettings(CropSettings):
    recipes: ClassVar = {"tiny": TINY_RECIPE}

    preset: Preset = setting(
        "tiny",
        "The size of the network. All but tiny follow the paper's recipe. The light ones have "
        "a cheaper embedder than the paper's.",
    )
    init: str | None = setting(
        None,
        "Start from this model, which fixes the network, codec and objective.",
        metavar="NAME|DIR|HUB_ID",
    )
    codec: str = setting(
        PAPER_CODEC,
        "The autoencoder. 'fitted' fits a linear one to the source.",
        NETWORK,
        metavar="fitted|DIR|HUB_ID",
        common=True,
    )
    objective: Literal["noise", "flow"] = setting(
        "noise", "The paper's noise prediction, or rectified flow.", NETWORK
    )
    latent_channels: int | None = setting(
        None,
        "The channels of a fitted codec, of the 48 values in each patch. By default those of "
        "--init, which can only gain some, else 16.",
        NETWORK,
        least=3,
        most=48,
    )
    fills_holes: bool | None = setting(
        None,
        "Learn to paint holes beside known pixels, which keeps a scene's light. By default as "
        "--init does, else with the flow objective.",
        NETWORK,
    )
    detail_width: int | None = setting(
        None,
        "Above 0, convolutions of this width correct the transformer's prediction. By default as "
        "--init has, else 40 with the flow objective.",
        NETWORK,
        least=0,
        most=512,
    )
    reads_look: bool | None = setting(
        None,
        "Learn to follow the colour, grain and shadows of a scene, which are measured and given "
        "to the network. It goes with --fills-holes. By default as --init does, else not.",
        NETWORK,
    )
    condition_dropout: float = share_setting(
        0.0, "The share of crops shown without their mask, which --condition-scale needs.", NETWORK
    )
    object_weight: float = setting(
        1.0,
        "The loss's weight on and next to the objects of a source with two classes or with grades. "
        "With --reads-look, also on the buildings among other classes.",
        NETWORK,
        above=0,
    )
    perceptual_weight: float = setting(
        0.0,
        "The weight of a loss on frozen features of the predicted image, which gives roofs and "
        "fields their structure. It goes with the flow objective.",
        NETWORK,
        least=0,
        most=100,
    )
    backbone: str = setting(
        TWO_ENCODERS,
        "The encoders of that loss: a timm model, dinov2-small, or A+B.",
        NETWORK,
        metavar="NAME",
    )
    backbone_weights: str = BackboneLoopSettings.redeclared("backbone_weights", "pretrained")
    hold_out: int | None = setting(
        None,
        "The places, each with all its dates, that the model is tried on and does not learn from. "
        "By default one in 20, up to 32, and none of fewer than 10.",
        CROPS,
        metavar="COUNT",
        least=0,
        common=True,
    )
    cached_crops: int = setting(
        0, "Above 0, encode this many crops once, and train on them alone.", CROPS, least=0
    )
    gradient_checkpointing: bool = setting(
        False, "Recompute activations, to need less memory.", MACHINE, recorded=False
    )
    compile: bool = setting(
        False, "Use torch.compile, which pays on long runs.", MACHINE, recorded=False
    )
    attention: Attention = attention_setting()

    @model_validator(mode="before")
    @classmethod
    def _follow_the_preset(cls, chosen: dict[str, Any]) -> dict[str, Any]:
        is_tiny = str(chosen.get("preset", "tiny")).strip().lower() == "tiny"
        return (TINY_RECIPE if is_tiny else {}) | chosen
