import os
from pathlib import Path

import pytest

from changen import ChangenError
from changen.common.files import storage
from changen.common.processes.ranks import TORCHRUN, WorkShare, own_share
from changen.training.processes import adopt_the_launchers_ranks

BATCH_SCRIPT = {"SLURM_PROCID": "0", "SLURM_NTASKS": "8", "SLURM_LOCALID": "0"}
SRUN = {"SLURM_PROCID": "5", "SLURM_STEP_NUM_TASKS": "8", "SLURM_LOCALID": "1"}
OPEN_MPI = {
    f"OMPI_COMM_WORLD_{name}": one
    for name, one in [("RANK", "3"), ("SIZE", "4"), ("LOCAL_RANK", "3")]
}


@pytest.mark.parametrize(
    ("variables", "part", "share"),
    [
        (BATCH_SCRIPT, None, WorkShare()),
        (SRUN, None, WorkShare(5, 8, 1)),
        (SRUN, "2/3", WorkShare(2, 3, 1)),
        (SRUN | {"PMI_RANK": "5", "PMI_SIZE": "8"}, None, WorkShare(5, 8, 1)),
        (SRUN | {"SLURM_PTY_PORT": "4000"}, None, WorkShare()),
        (SRUN | OPEN_MPI, None, WorkShare(3, 4, 3)),
        (SRUN | {"RANK": "2", "WORLD_SIZE": "16", "LOCAL_RANK": "2"}, None, WorkShare(2, 16, 2)),
    ],
)
def test_each_launcher_gives_rank_and_device(monkeypatch, variables, part, share):
    monkeypatch.setattr(os, "environ", variables)
    assert own_share(part) == share


def test_training_under_srun_gets_torchruns_variables(monkeypatch):
    step = {"SLURM_STEP_NODELIST": "a", "SLURM_STEP_NUM_NODES": "1", "SLURM_JOB_ID": "123456"}
    monkeypatch.setattr(os, "environ", SRUN | step)
    assert adopt_the_launchers_ranks()
    names = (*TORCHRUN, "MASTER_ADDR", "MASTER_PORT")
    assert [os.environ[name] for name in names] == ["5", "8", "1", "127.0.0.1", "23456"]
    monkeypatch.setattr(os, "environ", dict(OPEN_MPI))
    with pytest.raises(ChangenError, match="MASTER_ADDR"):
        adopt_the_launchers_ranks()


def test_a_file_that_nfs_hides_is_awaited(tmp_path, monkeypatch):
    """As on NFS, the name stays missing until its folder is opened."""
    (tmp_path / "model").touch()
    opened, exists, listdir = [], Path.exists, os.listdir
    monkeypatch.setattr(Path, "exists", lambda path: path.parent in opened and exists(path))
    monkeypatch.setattr(os, "listdir", lambda folder: opened.append(folder) or listdir(folder))
    storage.await_files([tmp_path / "model"])
    assert tmp_path in opened
    monkeypatch.setattr(storage, "LONGEST_LAG_SECONDS", 0)
    with pytest.raises(ChangenError, match="must share that folder"):
        storage.await_files([tmp_path / "absent"])
