"""Settings of `changen distill`."""

from changen.common.settings import setting
from changen.imagery.settings import SourceSettings
from changen.training.codec.settings import CodecSettings
from changen.training.generator.settings import AddOnSettings, CropSettings
from changen.training.settings import NETWORK, LoopSettings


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
