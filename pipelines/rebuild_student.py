"""Distils SAM's masks into the bundled student segmenter. Running it again resumes.

python pipelines/rebuild_student.py DATA    (DATA/{buildings-open,landcover-dubai}/images)
"""

import argparse
import shutil
from pathlib import Path

import numpy as np
import PIL.Image
import torch
from student.crops import TaughtCrops
from student.scenes import draw_scene
from student.task import SegmenterTask

from changen.cli.console import progress_bar
from changen.common.files.storage import atomic_path
from changen.common.processes.allocator import keep_freed_memory
from changen.common.progress import shown_by
from changen.common.randomness import stream
from changen.common.tiles import Image, Instances
from changen.segmenters.sam.checkpoints import find_checkpoint
from changen.segmenters.sam.segmenter import SamSegmenter
from changen.segmenters.student.segmenter import BUNDLED_WEIGHTS, WEIGHTS_NAME
from changen.training.loop import Loop
from changen.training.processes import start_accelerator
from changen.training.settings import LoopSettings

OPEN_SETS = ("buildings-open", "landcover-dubai")
CROP = 128


def taught_scenes(options: argparse.Namespace) -> list[tuple[Image, Instances]]:
    files = sorted(
        path for name in OPEN_SETS for path in (options.data / name / "images").iterdir()
    )
    teacher = SamSegmenter(find_checkpoint(options.checkpoint), {}, "auto")
    folder, scenes = options.work / "objects", []
    folder.mkdir(parents=True, exist_ok=True)
    for number in range(options.scenes):
        image, path = draw_scene(files, stream(0, "scene", number)), folder / f"{number:04d}.png"
        if not path.exists():
            with atomic_path(path) as partial:
                PIL.Image.fromarray(teacher(image)).save(partial, "PNG")
        scenes.append((image, np.array(PIL.Image.open(path), np.uint16)))
    return scenes


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path)
    parser.add_argument("--scenes", type=int, default=140)
    parser.add_argument("--steps", type=int, default=3500)
    parser.add_argument("--checkpoint", help="the teacher; by default, changen's default SAM")
    parser.add_argument("--work", type=Path, default=Path("runs/student"))
    parser.add_argument("--into", type=Path, default=BUNDLED_WEIGHTS.parent)
    options = parser.parse_args()
    keep_freed_memory()
    settings = LoopSettings(
        steps=options.steps,
        batch_size=12,
        optimizer="muon",
        learning_rate=4e-3,
        weight_decay=0.05,
        warmup_steps=30,
        cooldown_start=options.steps // 2,
        cooldown_steps=options.steps - options.steps // 2,
        ema_decay=0.99,
        log_every=50,
        checkpoint_every=250,
    )
    examples = TaughtCrops(taught_scenes(options), CROP, settings.seed)
    torch.manual_seed(settings.seed)
    task = SegmenterTask(examples, options.work)
    loop = Loop(task, settings, start_accelerator(settings), options.work)
    with shown_by(progress_bar):
        loop.run()
    options.into.mkdir(parents=True, exist_ok=True)
    shutil.copyfile(options.work / WEIGHTS_NAME, options.into / WEIGHTS_NAME)


if __name__ == "__main__":
    main()
