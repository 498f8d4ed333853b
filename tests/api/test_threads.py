import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress

import torch
from builders import snapshot

import changen
from changen.generator.rsdit import RSDiT


def test_two_runs_at_once_leave_pytorch_as_it_was(source, model, tmp_path, monkeypatch):
    build, both, devices = RSDiT.from_config, threading.Barrier(2), []
    parts = torch.nn.Module.register_parameter, torch.nn.init.kaiming_uniform_

    def slowly(*arguments, **options):
        """Waits for the other thread in the midst of loading, if that can get here too."""
        with suppress(threading.BrokenBarrierError):
            both.wait(0.3)
        devices.append(torch.nn.Linear(1, 1).weight.device.type)
        return build(*arguments, **options)

    def run(name):
        changen.synthesize(source=source, model=model, n=2, size=64, steps=1, out=tmp_path / name)

    monkeypatch.setattr(RSDiT, "from_config", slowly)
    with ThreadPoolExecutor(2) as pool:
        list(pool.map(run, "ab"))
    assert both.broken
    assert devices == ["cpu", "cpu"]
    assert (torch.nn.Module.register_parameter, torch.nn.init.kaiming_uniform_) == parts
    assert snapshot(tmp_path / "a") == snapshot(tmp_path / "b")
