import sys
from pathlib import Path

import pytest

from jaxcpi.cli.main import main
from jaxcpi.errors import InputError
from jaxcpi.storage.address import locate
from jaxcpi.storage.remote import Remote


@pytest.mark.parametrize(
    ("address", "place"),
    [
        ("fleet", Path("fleet")),
        ("a:b/c", Path("a:b/c")),
        ("~/fleet", Path.home() / "fleet"),
        ("file:///data/my%20fleet", Path("/data/my fleet")),
        ("file://localhost/data", Path("/data")),
        ("./gs:/bucket/fleet", Path("gs:/bucket/fleet").absolute()),
        ("gs://bucket/a b/fleet/", Remote("gs", "bucket", "a b/fleet")),
        ("S3://bucket", Remote("s3", "bucket", "")),
    ],
)
def test_an_address_names_its_place(address, place):
    assert locate(address) == locate(locate(address)) == place


@pytest.mark.parametrize(
    ("address", "message"),
    [
        ("ftp://me:hunter2@example.org/x", "cannot use ftp://"),
        ("s3://me:hunter2@bucket/x", "a bucket's name alone"),
        ("s3:///x", "a bucket's name alone"),
        ("gs://bucket/a/../b", "only dots"),
        ("gs://bucket/a//b", "empty"),
        ("file://server/share", "on this computer"),
        (Path("gs://bucket/fleet"), "not as a Path"),
    ],
)
def test_a_bad_address_gets_its_cause_and_shows_no_password(address, message):
    with pytest.raises(InputError, match=message) as caught:
        locate(address)
    assert "hunter2" not in str(caught.value)


@pytest.mark.parametrize(
    "command",
    [
        "shadows t.csv --label y --secret g=1 --count 2 --out az://box/fleet",
        "audit t.csv --label y --secret g=1 --out az://box/report",
        "equalize t.csv --secret g=1 --out az://box/rows.csv",
        "predict fleet t.csv --out az://box/rows.csv",
        "predict az://box/fleet t.csv --out rows.csv",
        "inspect az://box/t.csv",
    ],
)
def test_an_unknown_scheme_is_refused_first_and_makes_no_folder(command, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    assert main(command.split()) == 2
    assert "cannot use az://" in capsys.readouterr().err
    assert not list(tmp_path.iterdir())


def test_a_missing_extra_is_named(bucket, monkeypatch):
    monkeypatch.setitem(sys.modules, "obstore.store", None)
    with pytest.raises(InputError, match=r"pip install '\.\[s3\]'"):
        locate(bucket).names()
