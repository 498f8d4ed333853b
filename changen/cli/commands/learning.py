"""Commands that train or convert a generator."""

from changen.api import learning
from changen.cli.commands.command import Command, show_path, show_training

COMMANDS = {
    "train": Command(
        learning.train_generator,
        show_training,
        (
            "--source my-tiles --init buildings --steps 2000 --out runs/mine",
            "--config configs/paper.yaml --source xview2 --out runs/s1",
        ),
    ),
    "train-codec": Command(
        learning.train_codec,
        show_training,
        (
            "--model runs/mine --source my-tiles --out runs/sharper",
            "--model runs/s1 --source xview2 --size 256 --steps 50k --out runs/s1-quick",
        ),
    ),
    "distill": Command(
        learning.distill,
        show_training,
        (
            "--model buildings --out runs/quick",
            "--model runs/s1 --source xview2 --size 256 --student-steps 4 --out runs/s1-quick",
        ),
    ),
    "convert": Command(
        learning.convert,
        show_path,
        ("rsdit.pt --out models/s1", "rsdit.pt --classes openearthmap --out models/s9"),
    ),
}
