"""Settings of `changen segment`."""

from changen.common.processes.ranks import part_setting
from changen.common.settings import MACHINE, LowerCase, Precision, device_setting, setting
from changen.imagery.settings import LabellingSettings, tiles_per_scene_setting

ONE_RUN = "Only the blocks that one run of synth uses"


class SegmentSettings(LabellingSettings):
    n: int | None = setting(
        None,
        "That run's --n. By default every block of every image is segmented.",
        ONE_RUN,
        least=1,
        most=10**9,
        aliases=("--count",),
    )
    size: int = setting(256, "That run's --size.", ONE_RUN, metavar="PX", least=32, most=4096)
    seed: int = setting(0, "That run's --seed.", ONE_RUN, least=0)
    tiles_per_scene: int | None = tiles_per_scene_setting(ONE_RUN)
    device: LowerCase = device_setting()
    precision: Precision = setting(
        "auto",
        "SAM's number format. 'auto' is bf16 on a GPU that has it, else fp32.",
        MACHINE,
        recorded=False,
    )
    part: str | None = part_setting()
