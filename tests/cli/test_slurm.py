"""The recipes on a real Slurm. They take minutes, so set CHANGEN_TEST_SLURM=1 to run them.

The cluster needs a default partition with two free cores, and must share pytest's temporary folder.
"""

import os
import re
import sys
import time

import pytest
from builders import PROJECT, manifest, run, save, scene

from changen.training.resuming import read_progress

pytestmark = pytest.mark.skipif(not os.environ.get("CHANGEN_TEST_SLURM"), reason="needs Slurm")
SMALL = "--gpus-per-node=0 --cpus-per-task=1 --mem=4G --nodes=1"


def test_two_tasks_of_srun_write_one_processes_bytes(source, model, tmp_path):
    command = (sys.executable, "-m", "changen", "synth", "--source", source, "--model", model)
    command += ("--n", 12, "--size", 32, "--shard-size", 2, "--batch-size", 2, "--out")
    run(*command, tmp_path / "one", env={"OMP_NUM_THREADS": "1"})
    said = run("srun", "-n2", "--mem=4G", *command, tmp_path / "two", env={"OMP_NUM_THREADS": "1"})
    assert said.stderr.count("6 of 6 samples") == 2
    assert manifest(tmp_path / "two") == manifest(tmp_path / "one")


def test_the_chain_outlives_a_time_limit(model, tmp_path):
    for split in ("train", "tier3"):
        save(tmp_path / f"xview2/{split}/images/a_00000000_pre_disaster.png", scene()[0])
        save(tmp_path / f"xview2/{split}/targets/a_00000000_pre_disaster_target.png", scene()[1])
    # Each step is slowed down, so that the run needs a second turn on a machine of any speed.
    (tmp_path / "sitecustomize.py").write_text(
        "import sys, time\n"
        "if 'train' in sys.orig_argv:\n"
        "    from changen.training.loop import Loop\n"
        "    step = Loop.take_step\n"
        "    Loop.take_step = lambda *given: time.sleep(1) or step(*given)\n"
    )
    variables = {
        "CHANGEN_DATA": str(tmp_path),
        "PYTHONPATH": os.pathsep.join([str(tmp_path), str(PROJECT)]),
        "OMP_NUM_THREADS": "1",
        "ALL_SBATCH": SMALL,
        "TRAIN_SBATCH": "--ntasks-per-node=2 --time=3 --signal=B:USR1@80",
        "ARRAY_SBATCH": "--array=0-1",
        "TRAIN_FLAGS": f"--init {model} --steps 100 --size 32 --batch-size 2",
        "SYNTH_FLAGS": "--n 4 --shard-size 2 --size 32 --batch-size 2",
    }
    said = run(PROJECT / "pipelines/slurm/submit.sh", "s1-15k", tmp_path / "run", env=variables)
    jobs = re.findall(r"job (\d+)", said.stdout)
    for _ in range(240):
        if not run("squeue", "--noheader", "--jobs", ",".join(jobs)).stdout:
            break
        time.sleep(5)
    logs = "".join(path.read_text() for path in sorted((tmp_path / "run/logs").iterdir()))
    [saved, *_] = re.findall(r"Step (\d+) is saved", logs)
    assert "is queued again" in logs
    assert f"resuming after step {saved}" in logs
    assert read_progress(tmp_path / "run/model/checkpoint.safetensors")["step"] == 100
    assert "sound shards:    2 of 2" in logs
