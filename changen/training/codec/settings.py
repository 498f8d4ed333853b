"""Settings of `changen train-codec`."""

from changen.common.settings import setting, share_setting
from changen.training.generator.settings import AddOnSettings, CropSettings
from changen.training.settings import NETWORK, LoopSettings


class CodecSettings(AddOnSettings):
    width: int = setting(64, "The channels of the new codec's layers.", NETWORK, least=8, most=512)
    backbone: str = setting(
        "resnet18",
        "The timm model whose features the perceptual and adversarial losses compare.",
        NETWORK,
        metavar="NAME",
    )
    backbone_weights: str = setting(
        "pretrained",
        "'pretrained' fetches them from the hub.",
        NETWORK,
        metavar="pretrained|random|FILE",
    )
    critic_weight: float = setting(
        0.1,
        "The weight of the adversarial loss, which adds texture. 0 leaves it out.",
        NETWORK,
        least=0,
        most=10,
    )
    repainted: float = share_setting(
        0.5,
        "The share of latents that the model first noises a little and paints again, so that the "
        "decoder meets its faults.",
        NETWORK,
    )

    size: int = CropSettings.redeclared("size", 64)
    steps: int = LoopSettings.redeclared("steps", 4000)
    batch_size: int = LoopSettings.redeclared("batch_size", 8)
    learning_rate: float = LoopSettings.redeclared("learning_rate", 1.5e-3)
