import json
import sys
from contextlib import closing

import numpy as np
import pytest
import torch
from builders import run_two_ranks

import changen
from changen.diagnosis import probes
from changen.diagnosis.findings import Diagnosis, Timing
from changen.diagnosis.jobs import HostDraws, Jobs, Numbers, compared
from changen.diagnosis.run import OUT_OF_MEMORY, ProbeFailed, ProbeTimedOut, Worker, precisions_of
from changen.diagnosis.settings import INFERENCE, TRAINING
from changen.generator import rsdit

GPU = {
    "facts": {"device": "cuda:0"},
    "device": "cuda:0",
    "precisions": ["fp32", "tf32", "bf16", "fp16"],
    "usual": "bf16",
}


@pytest.fixture(scope="module")
def jobs(tmp_path_factory):
    return Jobs(tmp_path_factory.mktemp("doctor"))


@pytest.mark.gpu
@pytest.mark.parametrize("job", [*INFERENCE, *TRAINING])
def test_each_job_gives_the_cpus_results_on_the_gpu(jobs, job):
    found = probes.describe("auto")
    checks = [
        jobs.check(job, found["device"], one) for one in precisions_of(job, found["precisions"])
    ]
    assert [check for check in checks if not check.ok] == []


@pytest.mark.gpu
def test_every_flag_can_be_timed_on_the_gpu():
    found = changen.doctor(only="timings", preset="S", size=128, seconds=900)
    assert [one for one in found.timings if not one.images_a_second] == []


@pytest.mark.parametrize("device", ["cpu", pytest.param("auto", marks=pytest.mark.gpu)])
def test_two_ranks_talk_and_one_reports(device):
    if device == "auto" and torch.accelerator.device_count() < 2:
        pytest.skip("it takes two GPUs")
    command = ("-m", "changen", "doctor", "--only", "ranks", "--device", device, "--json")
    found = json.loads(run_two_ranks(*command).stdout)
    assert [(one["name"], one["ok"]) for one in found["checks"]] == [("ranks", True)]
    assert found["checks"][0]["detail"].startswith("2 on 1 machine")


@pytest.mark.parametrize("job", [*INFERENCE, *TRAINING])
def test_each_job_gives_numbers_that_can_be_compared(jobs, job):
    found = jobs.run(job, "cpu", "fp32")
    assert len(np.unique(np.r_[found.results.ravel(), found.gradients])) > 10
    assert found.gradients.any() == (job in TRAINING)
    assert compared(job, "fp32", found, found).ok  # which NaN is not


def test_a_wrong_kernel_is_found(jobs, monkeypatch):
    assert jobs.check("synth", "cpu", "bf16").ok
    monkeypatch.setattr(rsdit, "gelu", torch.relu_)
    monkeypatch.setattr(rsdit, "modulate", lambda x, *_: x)
    assert "differs by" in jobs.check("synth", "cpu", "bf16").detail
    assert not compared("train", "fp16", Numbers(np.array([1, np.nan])), Numbers(np.ones(2))).ok


def test_a_wrong_backward_pass_is_found(jobs, monkeypatch):
    assert jobs.check("train", "cpu", "fp32").detail == "0.00% (gradients 0.0%)"
    modulate = rsdit.modulate
    monkeypatch.setattr(rsdit, "modulate", lambda *given: modulate(*given).detach())
    found = jobs.check("train", "cpu", "fp32")
    assert not found.ok
    assert found.detail.startswith("differs by 0.0")  # the loss would not have told


def test_every_device_is_given_the_same_draws():
    def draws(seed):
        with HostDraws():
            return torch.randn(4, generator=torch.Generator().manual_seed(seed), device="cpu")

    assert torch.equal(draws(1), draws(2))


def test_a_device_with_other_dropout_masks_does_not_fail(jobs, monkeypatch):
    wanted, forward = jobs.run("train-detector", "cpu", "fp32"), torch.nn.Dropout2d.forward

    def as_on_a_gpu(layer, features):
        torch.rand(1)
        return forward(layer, features)

    monkeypatch.setattr(torch.nn.Dropout2d, "forward", as_on_a_gpu)
    found = compared("train-detector", "fp32", jobs.run("train-detector", "cpu", "fp32"), wanted)
    assert found.detail == "0.00% (gradients 0.0%)"


@pytest.mark.parametrize("command", [probes.synth, probes.train])
def test_a_timing_is_a_rate(monkeypatch, command):
    monkeypatch.setattr(probes, "LEAST_SECONDS", 0)
    assert command("tiny", 32, "cpu", {"precision": "fp32", "accumulation": 8, "batch_size": 2}) > 0


def test_a_crash_or_a_hang_is_a_finding_and_the_next_probe_runs(monkeypatch):
    program = """import json, os, sys, time
for line in sys.stdin:
    if "crash" in line: sys.exit("Bus error")
    if "hang" in line: time.sleep(99)
    print(json.dumps({"result": os.environ.get("RANK")}), flush=True)"""
    monkeypatch.setattr("changen.diagnosis.run.PROGRAM", (sys.executable, "-c", program))
    monkeypatch.setenv("RANK", "3")
    with closing(Worker(alone=True)) as worker:
        with pytest.raises(ProbeFailed, match="exit code 1\nBus error"):
            worker.ask("crash", seconds=60)
        with pytest.raises(ProbeTimedOut):
            worker.ask("hang", seconds=0.2)
        assert worker.ask("rank", seconds=60) is None


def test_on_a_made_up_gpu_faults_are_named_and_the_best_flags_found(changen, monkeypatch):
    def ask(_, probe, *given, seconds):
        if probe == "check":
            if given[2] == "fp16":
                raise ProbeFailed("overflow")
            return {"name": given[0], "precision": given[2], "ok": True, "detail": "0.10%"}
        if probe not in ("synth", "train"):
            return GPU if probe == "describe" else {"synth": 8, "train": 32}
        choices = given[3]
        if choices.get("batch_size") == 32 or (
            probe == "train" and choices.get("accumulation", 1) < 4
        ):
            raise ProbeFailed(OUT_OF_MEMORY)
        gains = {("batch_size", 16): 1.3, ("compile", True): 1.4, ("mask_reuse", "on"): 1.02}
        gains |= {("precision", "fp16"): 9, ("precision", "fp32"): 0.2}
        return 10 * np.prod([gains.get(one, 1) for one in choices.items()])

    monkeypatch.setattr(Worker, "ask", ask)
    report = changen("doctor", "--only", "detect,timings", code=1).out
    assert "detect          FAILED  fp16 overflow" in report
    assert "  synth   --batch-size 16 --compile\n  train   --accumulation 4 --compile\n" in report


def test_the_defaults_stand_where_nothing_is_quicker():
    found = Diagnosis({}, [], [Timing("synth", {}, 5), Timing("synth", {"compile": True}, None)])
    assert found.flags == {"synth": ""}


def test_a_report_names_no_folder():
    try:
        torch.ones(2) @ torch.ones(3)
    except RuntimeError as error:
        assert probes.explained(error).startswith("RuntimeError at test_doctor.py:")  # noqa: PT017
    assert "/" not in str(probes.describe("cpu")["facts"])


@pytest.mark.parametrize(("flags", "cause"), [("--only trian", "'train'"), ("--size 100", "32")])
def test_bad_flags_are_refused(changen, flags, cause):
    assert cause in changen("doctor", *flags.split(), code=2).err
