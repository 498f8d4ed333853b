import hashlib
import io
import json
import shutil
import tarfile

import numpy as np
import pytest
from builders import manifest, read_samples, snapshot

from changen.shards.sample import encode_png


@pytest.fixture
def out(synth, tmp_path):
    synth(tmp_path / "out", "--n", 10)
    return tmp_path / "out"


def rewrite(folder, edit):
    """Edits shard 1 and gives it a true checksum, as a faulty writer would."""
    path, content = folder / "000001.tar", manifest(folder)
    with tarfile.open(path) as tar:
        members = {member.name: tar.extractfile(member).read() for member in tar}
    with tarfile.open(path, "w") as tar:
        for name, data in edit(members).items():
            header = tarfile.TarInfo(name)
            header.size = len(data)
            tar.addfile(header, io.BytesIO(data))
    data = path.read_bytes()
    content["shards"][1] |= {"bytes": len(data), "sha256": hashlib.sha256(data).hexdigest()}
    (folder / "manifest.json").write_text(json.dumps(content))
    shutil.rmtree(folder / ".records")


def test_the_statistics_are_those_of_the_samples(changen, out):
    found, samples = json.loads(changen("verify", out, "--json").out), read_samples(out)
    change, later = (np.stack([s[name] for s in samples]) for name in ("change.png", "t2_mask.png"))
    assert (found["ok"], found["samples"], found["without_change"]) == (True, 10, 0)
    assert found["changed_share"] == pytest.approx(change.mean())
    assert found["transitions"]["building to background"] == pytest.approx(
        1 - later[change == 1].mean()
    )
    assert f"{change.mean():.2%}" in changen("verify", out).out


def test_one_flipped_bit_is_found_and_only_that_shard_is_rebuilt(changen, synth, out):
    sound, other = snapshot(out), (out / "000000.tar").stat().st_mtime_ns
    data = bytearray(sound["000001.tar"])
    data[-5] ^= 1
    (out / "000001.tar").write_bytes(data)
    message = changen("verify", out, "--quick", code=1).err
    assert "000001.tar does not match its checksum" in message
    assert "000000.tar" not in message
    synth(out, "--n", 10, *message.split()[-2:])
    assert snapshot(out) == sound
    assert (out / "000000.tar").stat().st_mtime_ns == other


@pytest.mark.parametrize(
    ("edit", "fault"),
    [
        (
            lambda m: m | {"000000005.change.png": encode_png(np.zeros((64, 64), np.uint8))},
            "label",
        ),
        (
            lambda m: m | {"000000005.t2_mask.png": encode_png(np.full((64, 64), 7, np.uint8))},
            "class",
        ),
        (lambda m: m | {"000000005.t2.png": b"no picture"}, "damaged"),
        (lambda m: {k: v for k, v in m.items() if k != "000000005.t1.png"}, "000000005: t1.png"),
        (lambda m: {k: v for k, v in m.items() if "000000005" not in k}, "holds 3 samples"),
    ],
)
def test_wrong_contents_are_found_behind_a_true_checksum(changen, out, edit, fault):
    rewrite(out, edit)
    faults = json.loads(changen("verify", out, "--json", code=1).out)["faults"]
    assert list(faults) == ["000001.tar"]
    assert fault in faults["000001.tar"]


def test_gaps_and_strays_are_named(changen, synth, tmp_path):
    synth(tmp_path / "part", "--n", 10, "--part", "0/2")
    (tmp_path / "part/000007.tar").touch()
    message = changen("verify", tmp_path / "part", code=1).err
    assert "000001.tar has not been made" in message
    assert "000007.tar is no part of this set" in message


def test_a_series_of_contours_passes(changen, source, tmp_path):
    flags = ("--n", 3, "--size", 64, "--steps", 1, "--frames", 3, "--image-format", "jpg")
    changen("synth", "--source", source / "images", "--out", tmp_path / "out", *flags)
    assert json.loads(changen("verify", tmp_path / "out", "--json").out)["changed_share"] > 0
