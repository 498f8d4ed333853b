import json
import os
import signal
import sys
from pathlib import Path
from unittest import mock

import pytest
import torch
from builders import finish, run_two_ranks, start, wait_for
from safetensors.torch import load_file

from changen.training.processes import start_accelerator
from changen.training.resuming import read_progress
from changen.training.settings import LoopSettings


def test_two_ranks_share_the_data_stop_together_and_resume_exactly(synth, source, tmp_path):
    synth(tmp_path / "shards", "--n", 3)
    run_two_ranks(Path(__file__).with_name("two_ranks.py"), source, tmp_path)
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


@pytest.mark.parametrize(("visible", "own"), [(1, 0), (4, 3)])
def test_under_srun_ddp_and_barriers_get_a_gpu_that_the_task_sees(monkeypatch, visible, own):
    """Accelerate is real, and CUDA and NCCL are stood in for."""
    task = {"PROCID": "3", "LOCALID": "3", "STEP_NUM_TASKS": "4"}
    variables = {f"SLURM_{name}": value for name, value in task.items()}
    monkeypatch.setattr(os, "environ", os.environ | variables | {"MASTER_ADDR": "127.0.0.1"})
    barrier, wrap = mock.Mock(), mock.Mock()
    for name, value in {
        "accelerate.PartialState._shared_state": {},
        "accelerate.state.AcceleratorState._shared_state": {},
        "accelerate.state.get_torch_accelerator_backend": lambda: ("cuda", torch.cuda),
        "accelerate.state.check_cuda_p2p_ib_support": lambda: True,
        "changen.training.processes.pick_device": lambda: torch.device("cuda"),
        "torch.accelerator.device_count": lambda: visible,
        "torch.cuda.device_count": lambda: visible,
        "torch.cuda.set_device": mock.Mock(),
        "torch.distributed.init_process_group": mock.Mock(),
        "torch.distributed.get_world_size": lambda: 4,
        "torch.distributed.get_rank": lambda: 3,
        "torch.distributed.barrier": barrier,
        "torch.nn.parallel.DistributedDataParallel": wrap,
    }.items():
        monkeypatch.setattr(name, value)
    accelerator = start_accelerator(LoopSettings(precision="fp32"))
    accelerator.wait_for_everyone()
    accelerator.prepare_model(torch.nn.Linear(1, 1), device_placement=False)
    assert accelerator.device == torch.device("cuda", own)
    assert barrier.call_args.kwargs["device_ids"] == wrap.call_args.kwargs["device_ids"] == [own]


@pytest.mark.skipif(not Path("/proc/self/maps").exists(), reason="it reads Linux's list of maps")
def test_no_weights_are_mapped_when_they_are_replaced(
    changen, source, model, tmp_path, monkeypatch
):
    """Windows refuses to replace a file that is."""
    replace, replaced = Path.replace, []

    def as_on_windows(path, target):
        assert str(target) not in Path("/proc/self/maps").read_text()
        replaced.append(Path(target).name)
        return replace(path, target)

    monkeypatch.setattr(Path, "replace", as_on_windows)
    flags = ("--source", source, "--init", model, "--size", 32, "--batch-size", 2)
    for steps in (1, 2):
        changen("train", *flags, "--out", tmp_path / "out", "--steps", steps)
    assert {"checkpoint.safetensors", "diffusion_pytorch_model.safetensors"} <= set(replaced)
