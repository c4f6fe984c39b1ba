"""What the clouds' manuals say about keys, encodings and sizes, as the loopback server acts it out."""

import gzip
import json
from datetime import UTC, datetime, timedelta

import pytest

import jaxcpi
from jaxcpi.errors import InputError
from jaxcpi.storage import bucket as buckets
from jaxcpi.storage import credentials, remote
from jaxcpi.storage.address import locate


@pytest.fixture
def profile(bucket, monkeypatch, tmp_path):
    """Sets the key of a profile, which is then all that boto3 finds."""
    for name in ("AWS_ACCESS_KEY_ID", "AWS_SECRET_ACCESS_KEY"):
        monkeypatch.delenv(name)
    monkeypatch.setenv("AWS_CONFIG_FILE", str(tmp_path / "config"))
    text = "[default]\naws_access_key_id = {}\naws_secret_access_key = test\n"
    return lambda key: (tmp_path / "config").write_text(text.format(key))


def expire(monkeypatch, server, key):
    def refusal(request):
        return (400, "ExpiredToken") if f"Credential={key}/" in request.headers.get("Authorization", "") else None

    monkeypatch.setattr(server, "refusal", refusal)


def test_keys_are_kept_for_less_long_than_boto3_vouches_for_them(profile):
    from botocore import credentials as botocore

    profile("first")
    kept = credentials.s3_options({})["credential_provider"]()["expires_at"] - datetime.now(UTC)
    assert timedelta(0) < kept < timedelta(seconds=botocore._DEFAULT_MANDATORY_REFRESH_TIMEOUT)


@pytest.mark.parametrize(
    "request_", [lambda place: place.is_file(), lambda place: place.parent.names()], ids=["HEAD", "GET"]
)
def test_expired_keys_are_looked_up_again(bucket, s3_server, profile, monkeypatch, request_):
    profile("first")
    (place := locate(bucket) / "a").put(b"1")
    expire(monkeypatch, s3_server, "first")
    profile("second")
    assert request_(place)


def test_keys_that_stay_expired_get_a_message(bucket, s3_server, monkeypatch):
    monkeypatch.setattr(buckets, "FIRST_PATIENCE", 0.3)
    expire(monkeypatch, s3_server, "test")
    with pytest.raises(InputError, match=r"ExpiredToken.*Renew"):
        locate(bucket).names()


@pytest.fixture
def federated(bucket, s3_server, monkeypatch, tmp_path):
    """Writes Google credentials of workload identity federation, whose tokens come from the loopback server."""
    for name in ("GOOGLE_SERVICE_ACCOUNT_KEY", "GOOGLE_SKIP_SIGNATURE"):
        monkeypatch.delenv(name)
    (tmp_path / "subject").write_text("me")
    account = {
        "type": "external_account",
        "audience": "test",
        "subject_token_type": "urn:ietf:params:oauth:token-type:jwt",
        "token_url": f"{s3_server.url}/token",
        "credential_source": {"file": str(tmp_path / "subject")},
    }
    refused = (401, "AuthenticationRequired")
    monkeypatch.setattr(
        s3_server, "refusal", lambda r: None if r.headers.get("Authorization") == "Bearer for-me" else refused
    )

    def write(path):
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_text(json.dumps(account))

    return write


@pytest.mark.parametrize("where", ["variable", "gcloud"])
def test_federated_google_credentials_are_exchanged_for_a_token(bucket, federated, monkeypatch, tmp_path, where):
    monkeypatch.setenv("HOME", str(tmp_path))
    federated(path := tmp_path / ".config" / "gcloud" / "application_default_credentials.json")
    if where == "variable":
        monkeypatch.setenv("GOOGLE_APPLICATION_CREDENTIALS", str(path.rename(tmp_path / "elsewhere.json")))
    (place := locate(f"gs{bucket[2:]}/a")).put(b"1")
    assert place.read_bytes() == b"1"


def test_a_federated_token_that_cannot_be_had_gets_one_line(bucket, federated, monkeypatch, tmp_path):
    monkeypatch.setattr(buckets, "FIRST_PATIENCE", 0)
    federated(tmp_path / "account.json")
    monkeypatch.setenv("GOOGLE_APPLICATION_CREDENTIALS", str(tmp_path / "account.json"))
    (tmp_path / "subject").unlink()
    with pytest.raises(InputError, match="subject") as caught:
        locate(f"gs{bucket[2:]}").names()
    assert "\n" not in str(caught.value)


@pytest.mark.parametrize("scheme", ["s3", "gs"])
def test_a_table_that_is_stored_with_content_encoding_gzip_is_read(bucket, s3_server, monkeypatch, loans, scheme):
    import boto3

    packed = gzip.compress(loans[:500].to_csv(index=False).encode())
    boto3.client("s3", endpoint_url=s3_server.url).put_object(
        Bucket=bucket[5:], Key="loans.csv", Body=packed, ContentEncoding="gzip"
    )
    monkeypatch.setattr(s3_server, "transcodes", scheme == "gs")
    address = f"{scheme}{bucket[2:]}/loans.csv"
    assert locate(address).read_bytes() == packed
    assert jaxcpi.inspect(address)["rows"] == 500


def test_an_object_that_is_too_large_for_one_copy_is_still_renamed(bucket, s3_server, monkeypatch):
    monkeypatch.setattr(remote, "_LARGEST_COPY", 4)
    monkeypatch.setattr(
        s3_server, "refusal", lambda r: (400, "InvalidRequest") if "x-amz-copy-source" in r.headers else None
    )
    folder = locate(bucket)
    (folder / "a").put(b"12345")
    (folder / "a").rename(folder / "b")
    assert folder.names() == ["b"] and (folder / "b").read_bytes() == b"12345"
