import itertools

import numpy as np
import pytest

from jaxcpi.errors import InputError
from jaxcpi.storage import bucket as buckets
from jaxcpi.storage.address import local_copy, locate


@pytest.mark.parametrize("scheme", ["s3", "gs"])
@pytest.mark.parametrize("name", ["plain", "a b+c", "été #1 100%"])
def test_objects_are_written_listed_read_and_removed(bucket, scheme, name):
    folder = locate(f"{scheme}{bucket[2:]}/{name}")
    for path, content in {"a": b"12345", "b/c": b""}.items():
        (folder / path).put(content)
    (folder.parent / f"{name}-2/d").put(b"another folder's")
    assert (folder.names(), sorted(folder.listing())) == (["a", "b"], ["a", "b/c"])
    assert ((folder / "a").read_bytes(), (folder / "b/c").read_bytes()) == (b"12345", b"")
    (folder / "a").unlink()
    assert not (folder / "a").is_file() and not (folder / "b").is_file() and (folder / "b/c").is_file()
    with pytest.raises(FileNotFoundError):
        (folder / "a").read_bytes()


@pytest.mark.parametrize("fault", ["500", "503", "429", "drop", "forget", "cut", 1.0])
def test_failed_and_slow_requests_are_repeated(bucket, s3_server, monkeypatch, fault):
    monkeypatch.setenv("AWS_TIMEOUT", "300ms")
    place, turns = locate(bucket) / "a", itertools.cycle([fault, None])
    s3_server.fault = lambda method, path: next(turns)
    place.put(b"12345678")
    assert place.read_bytes() == b"12345678" and place.parent.names() == ["a"]


@pytest.mark.parametrize(("scheme", "setting"), [("s3", "AWS_TIMEOUT"), ("gs", "GOOGLE_TIMEOUT")])
def test_the_environment_says_how_long_a_request_may_take(bucket, s3_server, monkeypatch, scheme, setting):
    monkeypatch.setenv(setting, "100ms")
    monkeypatch.setattr(buckets, "FIRST_PATIENCE", 0)
    s3_server.fault = lambda method, path: 0.5
    with pytest.raises(InputError, match="did not answer in time"):
        locate(scheme + bucket[2:]).names()


def test_a_timeout_that_is_no_time_gets_a_message(bucket, monkeypatch):
    monkeypatch.setenv("AWS_TIMEOUT", "soon")
    with pytest.raises(InputError, match="soon"):
        locate(bucket).names()


def test_a_copy_on_disk_stays_inside_its_folder(bucket):
    with pytest.raises(InputError, match="outside itself"), local_copy(locate(bucket), ["../a"]):
        pass


def test_an_outage_is_waited_out(bucket, s3_server):
    turns = iter(["503"] * 6)
    s3_server.fault = lambda method, path: next(turns, None)
    (locate(bucket) / "a").put(b"1")
    assert (locate(bucket) / "a").read_bytes() == b"1"


def test_a_large_file_goes_up_in_parts_though_requests_fail(bucket, s3_server, tmp_path):
    (tmp_path / "a").write_bytes(content := np.random.default_rng(0).bytes(20 << 20))
    turns = itertools.cycle(["500", None, None, "forget", None])
    s3_server.fault = lambda method, path: next(turns)
    (locate(bucket) / "a").put(tmp_path / "a")
    assert (locate(bucket) / "a").read_bytes() == content
    assert "POST" in {method for method, _, _ in s3_server.requests}


@pytest.mark.parametrize("faults", ["500", "drop", "forget", "cut", "cut cut", "cut forget"])
@pytest.mark.parametrize("turn", range(4), ids=["begin", "a part", "another part", "complete"])
def test_an_upload_in_parts_outlasts_faults_at_each_step(bucket, s3_server, tmp_path, faults, turn):
    (tmp_path / "a").write_bytes(content := np.random.default_rng(0).bytes(9 << 20))
    (place := locate(bucket) / "a").put(b"older")
    turns = iter([None] * turn + faults.split())
    s3_server.fault = lambda method, path: next(turns, None)
    place.put(tmp_path / "a")
    assert not list(turns) and place.read_bytes() == content


def test_an_object_that_is_replaced_is_not_read_half_old_and_half_new(bucket):
    (place := locate(bucket) / "a").put(b"old" * 100)
    with place.open(buffering=3) as file:
        assert file.read(3) == b"old"
        place.put(b"new" * 100)
        with pytest.raises(InputError, match="replaced while it was being read"):
            file.read(3)


@pytest.mark.parametrize(("fault", "message"), [("403", "403 Forbidden. Check the keys"), ("drop", "Cannot use s3://")])
def test_a_server_that_refuses_or_never_answers_gets_one_line(bucket, s3_server, monkeypatch, fault, message):
    monkeypatch.setattr(buckets, "FIRST_PATIENCE", 0)
    s3_server.fault = lambda method, path: fault
    with pytest.raises(InputError, match=message) as caught:
        (locate(bucket) / "a").is_file()
    assert "\n" not in str(caught.value)


def test_without_keys_in_the_environment_the_profile_gives_them(bucket, monkeypatch, tmp_path):
    monkeypatch.delenv("AWS_ACCESS_KEY_ID")
    monkeypatch.delenv("AWS_SECRET_ACCESS_KEY")
    with pytest.raises(InputError, match="no keys were found"):
        locate(bucket).names()
    (tmp_path / "config").write_text("[default]\naws_access_key_id = test\naws_secret_access_key = test\n")
    monkeypatch.setenv("AWS_CONFIG_FILE", str(tmp_path / "config"))
    (locate(bucket) / "a").put(b"1")
    assert locate(bucket).names() == ["a"]
