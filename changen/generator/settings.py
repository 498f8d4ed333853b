"""Settings of `changen convert`."""

from pathlib import Path

from changen.common.settings import NEEDED, Settings, setting
from changen.generator.catalog import PAPER_CODEC


class ConvertSettings(Settings):
    checkpoint: Path = setting(
        NEEDED, "A .pt or .safetensors file.", metavar="CHECKPOINT", positional=True
    )
    out: Path = setting(NEEDED, "The model folder to make.", metavar="DIR")
    codec: str = setting(PAPER_CODEC, "The VAE that it was trained with.", metavar="DIR|HUB_ID")
    classes: str | None = setting(
        None, "The names of its classes, or a class file.", metavar="NAMES|FILE"
    )
    heads: int | None = setting(None, "Attention heads, if the width is no preset's.", least=1)
