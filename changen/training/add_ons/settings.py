"""Settings of `changen train-codec` and `changen distill`."""

from changen.common.settings import setting, share_setting
from changen.imagery.settings import SourceSettings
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


class DistillSettings(AddOnSettings):
    source: str = SourceSettings.redeclared(
        "source",
        "layouts",
        help="Imagery like the model's own. With 'layouts', a model of one kind of object paints "
        "its own, which takes twice as long.",
    )
    student_steps: int = setting(2, "The steps in which the new model paints.", least=1, most=4)
    condition_scale: float | None = setting(
        None,
        "The classifier-free guidance to fold in. By default the model's.",
        NETWORK,
        least=0,
        most=20,
    )
    for_fast: bool = setting(
        False,
        "Keep the model as it is, and add the few-step network to it, for --fast to use.",
        recorded=False,
    )
    adversarial_weight: float = setting(
        0.0,
        "The weight of a critic on frozen features, which adds texture. It needs real images.",
        NETWORK,
        least=0,
        most=10,
    )
    backbone: str = CodecSettings.redeclared("backbone", "resnet18")
    backbone_weights: str = CodecSettings.redeclared("backbone_weights", "pretrained")

    size: int = CropSettings.redeclared("size", 128)
    steps: int = LoopSettings.redeclared("steps", 2000)
    batch_size: int = LoopSettings.redeclared("batch_size", 8)
    learning_rate: float = LoopSettings.redeclared("learning_rate", 4e-4)
    ema_decay: float = LoopSettings.redeclared("ema_decay", 0.99)
