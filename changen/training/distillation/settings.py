"""Settings of `changen distill`."""

from changen.common.settings import setting
from changen.imagery.settings import SourceSettings
from changen.training.generator.settings import CropSettings, FollowerSettings
from changen.training.settings import NETWORK, LoopSettings


class DistillSettings(FollowerSettings):
    source: str = SourceSettings.redeclared(
        "source",
        "layouts",
        help="Imagery like the model's own. With 'layouts', a model of one kind of object paints "
        "its own, which takes twice as long.",
    )
    student_steps: int = setting(2, "The steps in which the student paints.", least=1, most=4)
    condition_scale: float | None = setting(
        None,
        "The classifier-free guidance to fold in. By default the model's.",
        NETWORK,
        least=0,
        most=20,
    )

    size: int = CropSettings.redeclared("size", 128)
    steps: int = LoopSettings.redeclared("steps", 2000)
    batch_size: int = LoopSettings.redeclared("batch_size", 8)
    learning_rate: float = LoopSettings.redeclared("learning_rate", 4e-4)
    ema_decay: float = LoopSettings.redeclared("ema_decay", 0.99)
