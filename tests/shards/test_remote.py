"""Sets in an object store, against moto's S3 server on this machine."""

import json
import re
from types import SimpleNamespace

import pytest
from aiobotocore.client import AioBaseClient
from botocore.exceptions import ClientError
from builders import snapshot
from moto.server import ThreadedMotoServer
from s3fs import S3FileSystem

import changen as api


@pytest.fixture(scope="module")
def server():
    moto = ThreadedMotoServer("127.0.0.1", 0, verbose=False)
    moto.start()
    yield "http://{}:{}".format(*moto.get_host_and_port())
    moto.stop()


@pytest.fixture
def bucket(server, monkeypatch, tmp_path):
    names = {"ENDPOINT_URL": server, "ACCESS_KEY_ID": "test", "SECRET_ACCESS_KEY": "test"}
    for name, value in (
        names | {"DEFAULT_REGION": "us-east-1", "EC2_METADATA_DISABLED": "true"}
    ).items():
        monkeypatch.setenv(f"AWS_{name}", value)
    monkeypatch.setenv("NO_PROXY", "127.0.0.1")
    monkeypatch.chdir(tmp_path)
    S3FileSystem.clear_instance_cache()
    store, name = S3FileSystem(use_listings_cache=False), tmp_path.name.lower().replace("_", "-")
    store.mkdir(name)
    return store, f"s3://{name}/my set"


def stored(store, url):
    prefix = url.removeprefix("s3://") + "/"
    return {name.removeprefix(prefix): store.cat_file(name) for name in store.find(url)}


def test_parts_fill_a_bucket_with_a_local_folders_bytes(synth, changen, bucket, tmp_path):
    store, url = bucket
    synth(tmp_path / "local", "--n", 10)
    synth(url, "--n", 10, "--part", "1/2")
    assert "has not been made" in changen("verify", url, code=1).err
    assert f"10 samples in 3 shards: {url}" in synth(url, "--n", 10).out
    assert stored(store, url) == snapshot(tmp_path / "local")
    assert not list(tmp_path.glob("s3*"))
    assert api.verify(url).statistics == api.verify(tmp_path / "local").statistics
    assert "seed: 0 there, 1 now" in synth(url, "--seed", 1, code=2).err
    assert len(list(api.load_shards(url))) == 10
    assert api.export(url, out=tmp_path / "folders").pairs == {"train": 10}
    assert api.preview(url).out.read_bytes().startswith(b"\x89PNG")


def test_a_damaged_object_is_found_and_rebuilt(synth, changen, bucket):
    store, url = bucket
    synth(url)
    whole = stored(store, url)
    store.pipe_file(f"{url}/000001.tar", whole["000001.tar"][::-1])
    assert "--rebuild 1" in changen("verify", url, code=1).err
    synth(url, "--rebuild", 1)
    assert stored(store, url) == whole


def test_an_upload_that_fails_keeps_what_was_finished(synth, bucket, monkeypatch):
    (store, url), put = bucket, S3FileSystem._put_file

    async def flaky(self, local, remote, **options):
        if remote.endswith("000001.tar"):
            raise RuntimeError("connection lost")
        await put(self, local, remote, **options)

    with monkeypatch.context() as patch:
        patch.setattr(S3FileSystem, "_put_file", flaky)
        S3FileSystem.clear_instance_cache()
        assert "cannot be reached: connection lost" in synth(url, code=2).err
    S3FileSystem.clear_instance_cache()
    assert json.loads(store.cat_file(f"{url}/manifest.json"))["count"] == 4
    synth(url)
    assert api.verify(url).ok


def test_places_that_cannot_be_written_are_refused(synth, changen, source, bucket, tmp_path):
    assert "bucket exists" in synth("s3://mistyped/set", code=2).err
    assert not bucket[0].exists("mistyped")
    assert "no driver" in synth("s4://bucket/set", code=2).err
    assert "local path" in changen("train", "--source", source, "--out", bucket[1], code=2).err
    assert not list(tmp_path.glob("s[34]*"))


@pytest.fixture
def requests(monkeypatch):
    """Each request to the store is noted, after `before` has had the chance to fail it."""
    call, seen = AioBaseClient._make_api_call, SimpleNamespace(made=[], before=lambda *_: None)

    async def noted(client, operation, arguments):
        seen.made.append((operation, arguments.get("Key", "")))
        seen.before(operation, arguments)
        return await call(client, operation, arguments)

    monkeypatch.setattr(AioBaseClient, "_make_api_call", noted)
    return seen


def refuse(status, code):
    error = {"Code": code, "Message": code}
    raise ClientError({"Error": error, "ResponseMetadata": {"HTTPStatusCode": status}}, "Request")


def test_a_start_survives_other_parts_writes(synth, bucket, requests):
    conflicts = [409]

    def others_write(operation, arguments):
        if "IfMatch" in arguments and arguments["Key"].endswith(".json"):
            refuse(412, "PreconditionFailed")
        if "IfNoneMatch" in arguments and conflicts:
            refuse(conflicts.pop(), "ConditionalRequestConflict")

    requests.before = others_write
    synth(bucket[1], "--part", "0/2")
    synth(bucket[1], "--part", "1/2")
    assert not conflicts
    assert len(api.load_shards(bucket[1])) == 6


def test_a_start_reads_only_the_records_that_the_manifest_lacks(synth, bucket, requests):
    store, url = bucket
    synth(url, "--shard-size", 2)
    manifest = json.loads(store.cat_file(f"{url}/manifest.json"))
    stale = [manifest["shards"][0], manifest["shards"][1] | {"sha256": "older"}]
    store.pipe_file(f"{url}/manifest.json", json.dumps(manifest | {"shards": stale}).encode())
    requests.made.clear()
    synth(url, "--shard-size", 2)
    assert sorted(one for one in requests.made if ".tar" in one[1]) == [
        ("GetObject", f"my set/.records/00000{number}.tar.json") for number in (1, 2)
    ]
    assert json.loads(store.cat_file(f"{url}/manifest.json")) == manifest


def test_a_store_that_fails_is_not_taken_for_a_damaged_set(synth, changen, bucket, requests):
    synth(url := bucket[1], "--n", 2)
    for failing in ("HeadObject .*tar$", "GetObject .*tar$", "Object .*json", "List.*records"):

        def busy(operation, arguments, failing=failing):
            if re.search(failing, f"{operation} {arguments.get('Key') or arguments.get('Prefix')}"):
                refuse(503, "ServiceUnavailable")

        requests.before = busy
        error = changen("verify", url, code=2).err
        assert "again later" in error
        assert "rebuild" not in error
        if "records" not in failing:
            with pytest.raises(api.ChangenError, match="again later"):
                list(api.load_shards(url))
