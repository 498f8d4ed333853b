import json
import os
import signal
import sys
from pathlib import Path

import torch
from builders import TWO_RANKS, finish, run, start, wait_for
from safetensors.torch import load_file

from changen.training.checkpoint import read_progress


def test_two_ranks_share_the_data_stop_together_and_resume_exactly(synth, source, tmp_path):
    synth(tmp_path / "shards", "--n", 3)
    run(*TWO_RANKS, Path(__file__).with_name("two_ranks.py"), source, tmp_path)
    for rank in range(2):
        notes = json.loads((tmp_path / f"notes-{rank}.json").read_text())
        assert notes["unbroken"] == list(range(rank, 12, 2))
        assert notes["stop"] == [143, 3]  # an epoch is two steps
        assert notes["second"] == list(range(6 + rank, 12, 2))
        assert notes["loaded"] == [[0], [1, 2]][rank]
    first, *others = map(load_file, tmp_path.glob("*-?.safetensors"))
    assert len(others) == 3
    for other in others:
        torch.testing.assert_close(first, other, rtol=0, atol=0)


def test_sigterm_to_a_trainer_and_its_workers_saves_and_exits(source, model, tmp_path):
    config, out = tmp_path / "train.yaml", tmp_path / "out"
    config.write_text("workers: 1\nsize: 32\nbatch_size: 2\npreview_every: 2\n")
    flags = ("--config", config, "--source", source, "--init", model, "--out", out)
    process = start(sys.executable, "-m", "changen", "train", *flags, start_new_session=True)
    wait_for((out / "previews").exists, process)
    os.killpg(process.pid, signal.SIGTERM)
    message, step = (
        finish(process, 143).stderr,
        read_progress(out / "checkpoint.safetensors")["step"],
    )
    assert f"Step {step} is saved" in message
    assert "Traceback" not in message
