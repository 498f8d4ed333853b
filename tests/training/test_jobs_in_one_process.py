import pytest
import torch

from changen.training.processes import start_accelerator
from changen.training.settings import LoopSettings


@pytest.mark.parametrize("native_bf16", [False, True])
def test_jobs_of_other_precision_follow_one_another(monkeypatch, native_bf16):
    monkeypatch.setenv("ACCELERATE_USE_CPU", "true")
    monkeypatch.setattr(torch.cpu, "_is_avx512_bf16_supported", lambda: native_bf16)
    found = []
    for precision in ("fp32", "auto", "bf16", "fp32", "auto"):
        with start_accelerator(LoopSettings(precision=precision)).autocast():
            found.append((torch.ones(2, 2) @ torch.ones(2, 2)).dtype == torch.bfloat16)
    assert found == [False, native_bf16, True, False, native_bf16]


def test_a_job_on_the_processor_follows_one_on_another_device(monkeypatch):
    monkeypatch.setattr("changen.training.processes.pick_device", lambda: torch.device("meta"))
    monkeypatch.setattr("accelerate.PartialState.default_device", torch.device("meta"))
    monkeypatch.setattr(torch, "meta", torch.cpu, raising=False)
    assert start_accelerator(LoopSettings(precision="fp32")).device.type == "meta"
    monkeypatch.setenv("ACCELERATE_USE_CPU", "true")
    assert start_accelerator(LoopSettings(precision="fp32")).device.type == "cpu"
