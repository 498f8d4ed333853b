"""Run by torchrun. Each rank notes the examples that it reads and the weights that it ends with."""

import json
import os
import signal
import sys
from contextlib import nullcontext
from pathlib import Path
from unittest import mock

import torch.distributed as distributed
from safetensors.torch import save_file

from changen import load_shards
from changen.common.processes.signals import Stopped
from changen.generator.rsdit import PRESETS
from changen.training.generator.crops import Crops
from changen.training.generator.run import prepare_training
from changen.training.generator.settings import TrainSettings

PRESETS["tiny"] |= {"depth": 2, "width": 48}
source, work, rank = sys.argv[1], Path(sys.argv[2]), int(os.environ["RANK"])
notes, read, crop = {}, [], Crops.__getitem__
Crops.__getitem__ = lambda self, index: read.append(index) or crop(self, index)


def train(name, stop_after=None):
    chosen = {"source": source, "size": 32, "batch_size": 2, "steps": 6, "precision": "fp32"}
    loop = prepare_training(TrainSettings(**chosen, out=work / name))
    read.clear()

    def report(*_):
        if rank == 1 and loop.state.step == stop_after:
            os.kill(os.getpid(), signal.SIGTERM)

    try:
        with mock.patch("changen.training.loop.progress", return_value=nullcontext(report)):
            loop.run()
    except Stopped as stop:
        notes["stop"] = [stop.exit_code, loop.state.step]
    weights = {key: value.contiguous() for key, value in loop.state.model.state_dict().items()}
    save_file(weights, work / f"{name}-{rank}.safetensors")
    return list(read)


notes["unbroken"] = train("unbroken")
notes["first"], notes["second"] = train("resumed", stop_after=2), train("resumed")
notes["loaded"] = []
for sample in load_shards(work / "shards"):
    distributed.barrier()
    notes["loaded"] += [] if sample.padding else [sample.number]
(work / f"notes-{rank}.json").write_text(json.dumps(notes))
distributed.destroy_process_group()
