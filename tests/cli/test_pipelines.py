"""The paper's three data sets at a tiny size, through the scripts that a cluster runs."""

import shlex

import pytest
from builders import PROJECT, land_cover, manifest, run, save, scene

SMALL = "--preset tiny --codec fitted --steps 1 --size 32 --batch-size 2"


def publish(root):
    for number in range(2):
        image, mask = scene(number, 96, 96)
        save(root / f"xview2/train/images/a_0000000{number}_pre_disaster.png", image)
        save(root / f"xview2/train/targets/a_0000000{number}_pre_disaster_target.png", mask)
        save(root / f"openearthmap/aachen/images/aachen_{number}.tif", image)
        save(root / f"openearthmap/aachen/labels/aachen_{number}.tif", land_cover(number, 9))
        save(root / f"fmow/train/port/port_1/port_1_{number}_rgb.jpg", image)


@pytest.fixture
def cluster(tmp_path, small_sam, changen, monkeypatch):
    """Runs a script with launchers that note their commands, then runs those in this process."""
    publish(tmp_path / "data")
    monkeypatch.setenv("CHANGEN_DATA", str(tmp_path / "data"))
    (tmp_path / "bin").mkdir()
    noted = shlex.quote(str(tmp_path / "noted"))
    noting = f'printf "%q " "$@" >> {noted}; echo >> {noted}'
    stand_ins = dict.fromkeys(("accelerate", "python", "srun"), noting) | {
        "scontrol": "echo a; echo b"
    }
    for name, body in stand_ins.items():
        (tmp_path / "bin" / name).write_text(f"#!/usr/bin/env bash\n{body}\n")
        (tmp_path / "bin" / name).chmod(0o755)
    sam = "--points-per-side 2"
    environment = {
        "PATH": f"{tmp_path / 'bin'}:/usr/bin:/bin",
        "SAM": str(small_sam[1]),
        "SEGMENT_FLAGS": sam,
        "TRAIN_FLAGS": f"{SMALL} {sam}",
        "SYNTH_FLAGS": "--n 4 --shard-size 2 --size 64 --steps 1 --batch-size 2",
    }

    def submit(*command, **variables):
        (tmp_path / "noted").write_text("")
        run("bash", *command, env=environment | variables, cwd=PROJECT)
        lines = list(map(shlex.split, (tmp_path / "noted").read_text().splitlines()))
        for words in lines:
            changen(*words[words.index("changen") + 1 :])
        return lines

    return submit


@pytest.mark.parametrize(("name", "classes"), [("s1-15k", 2), ("S9-27k", 9)])
def test_a_labelled_set_is_one_command(cluster, tmp_path, name, classes):
    assert len(cluster("pipelines/changen2.sh", name, tmp_path / "my run", TRAIN_FLAGS=SMALL)) == 3
    made = manifest(tmp_path / "my run/shards")
    assert (made["complete"], len(made["classes"])) == (True, classes)


def test_the_self_supervised_set_goes_through_slurm(cluster, tmp_path):
    def array(stage):
        for task in "10":
            tasks = {"SLURM_ARRAY_TASK_ID": task, "SLURM_ARRAY_TASK_COUNT": "2"}
            cluster("pipelines/slurm/array.sbatch", "s0-1.2m", tmp_path / "run", stage, **tasks)

    array("segment")
    job = {"SLURM_JOB_NODELIST": "[a-b]", "SLURM_JOB_NUM_NODES": "2", "SLURM_JOB_ID": "7"}
    [launch] = cluster("pipelines/slurm/train.sbatch", "s0-1.2m", tmp_path / "run", **job)
    assert launch[launch.index("--rdzv-endpoint") + 1] == "a:29500"
    array("synth")
    assert len(cluster("pipelines/changen2.sh", "s0-1.2m", tmp_path / "run")) == 4
    made = manifest(tmp_path / "run/shards")
    assert (made["complete"], made["segmenter"]["name"]) == (True, "sam")
