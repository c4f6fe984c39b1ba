"""A connection to one bucket, through obstore, that outlasts failed and slow requests."""

import errno
import os
import random
import re
import time
from collections.abc import Callable, Mapping
from functools import cache
from importlib import import_module
from typing import Any, TypeVar

from jaxcpi.errors import InputError

EXTRAS = {"s3": "s3", "gs": "gcs"}
"""Each scheme, and the extra that installs what it needs."""

PATIENCE = 300.0
"""For how many seconds a request is repeated, once the bucket has answered. A wrong address is told sooner."""
FIRST_PATIENCE = 5.0

_T = TypeVar("_T")


class StorageError(OSError, InputError):
    """A bucket refused a request, or never answered it. That says nothing about the object."""

    def __init__(self, subject: object, cause: str) -> None:
        super().__init__(errno.EIO, cause)
        self.subject = subject

    def __str__(self) -> str:
        return f"Cannot use {self.subject}: {self.strerror}."


class Bucket:
    def __init__(self, store: Any) -> None:
        self._store, self._answers = store, False

    def ask(self, subject: object, request: Callable[[Any], _T]) -> _T:
        """``request(store)``, which must be safe to repeat.

        obstore repeats only some failures, and cannot be interrupted while it does.
        """
        from obstore import exceptions

        deadline, pause = time.monotonic() + (PATIENCE if self._answers else FIRST_PATIENCE), 0.1
        while True:
            try:
                result, self._answers = request(self._store), True
                return result
            except FileNotFoundError as error:
                cause = _cause(error)
                if "NoSuchBucket" in str(error):
                    raise StorageError(subject, cause) from None
                if not _upload_is_gone(error):
                    self._answers = True
                    raise FileNotFoundError(errno.ENOENT, os.strerror(errno.ENOENT), str(subject)) from None
            except exceptions.PreconditionError:
                raise StorageError(subject, "it was replaced while it was being read") from None
            except exceptions.BaseError as error:
                cause = _cause(error)
                if not isinstance(error, exceptions.GenericError) or not _may_pass(error):
                    raise StorageError(subject, cause) from None
            if time.monotonic() + pause > deadline:
                self._answers = False
                raise StorageError(subject, cause) from None
            time.sleep(random.uniform(0.5, 1) * pause)
            pause = min(2 * pause, 10)


def _status(error: Exception) -> re.Match[str] | None:
    return re.search(r"status code: (([0-9]{3})[A-Za-z ]*)", str(error))


def _may_pass(error: Exception) -> bool:
    status = _status(error)
    return status is None or status[2] in ("408", "429") or status[2] >= "500" or "RequestTimeout" in str(error)


def _upload_is_gone(error: Exception) -> bool:
    """If the answer to an upload's last request is lost, the next one finds no such upload. It must start anew."""
    return re.search(r"Error performing [A-Z]+ \S+[?&]uploadId=", str(error)) is not None


def _cause(error: Exception) -> str:
    """One line. obstore's own message goes on with the whole reply and a dump of its structures."""
    text = str(error)
    if "NoSuchBucket" in text:
        return "there is no such bucket"
    if status := _status(error):
        code = re.search(r"<Code>(\w+)</Code>", text)
        hint = ". Check the keys in the environment, and what they may do" * (status[2] in ("401", "403"))
        return f"the server answered {status[1].strip()}{f' ({code[1]})' if code else ''}{hint}"
    if re.search("TimedOut|Timeout", text):
        return "the server did not answer in time"
    return text.partition("\n")[0][:300]


def connect(scheme: str, name: str) -> Bucket:
    settings = sorted(item for item in os.environ.items() if item[0].startswith(("AWS_", "GOOGLE_")))
    return _connect(scheme, name, tuple(settings))


@cache
def _connect(scheme: str, name: str, settings: tuple[tuple[str, str], ...]) -> Bucket:
    stores, environment = _extra("obstore.store", scheme), dict(settings)
    try:
        if scheme == "s3":
            kind, options = stores.S3Store, _s3_options(environment)
        else:
            kind, options = stores.GCSStore, {}
        endpoint = options.get("endpoint") or environment.get("GOOGLE_BASE_URL" if scheme == "gs" else "AWS_ENDPOINT")
        timeout = environment.get("GOOGLE_TIMEOUT" if scheme == "gs" else "AWS_TIMEOUT") or "30s"
        client = {"allow_http": str(endpoint).startswith("http://"), "timeout": timeout}
        return Bucket(kind(name, client_options=client, retry_config={"max_retries": 3}, **options))
    except InputError:
        raise
    except Exception as error:  # Settings pass through obstore, boto3 and a user's own helper for credentials.
        raise InputError(f"Cannot use {scheme}://{name}: {_cause(error).rstrip('.')}.") from None


def _s3_options(environment: Mapping[str, str]) -> dict[str, Any]:
    """Keys in the environment are all that is used. Without them, boto3 searches as the AWS command line does."""
    if "AWS_ACCESS_KEY_ID" in environment or environment.get("AWS_SKIP_SIGNATURE", "").lower() in ("true", "1"):
        if "AWS_ACCESS_KEY_ID" in environment and "AWS_SECRET_ACCESS_KEY" not in environment:
            raise ValueError("AWS_ACCESS_KEY_ID is set, but AWS_SECRET_ACCESS_KEY is not")
        endpoint = environment.get("AWS_ENDPOINT_URL_S3") or environment.get("AWS_ENDPOINT_URL")
        return {"endpoint": endpoint} if endpoint else {}
    session = _extra("boto3", "s3").Session()
    if session.get_credentials() is None:
        raise ValueError("no keys were found. Set AWS_PROFILE, or for a public bucket AWS_SKIP_SIGNATURE=true")
    client = session.client("s3").meta
    provider = _extra("obstore.auth.boto3", "s3").Boto3CredentialProvider(session)
    return {"endpoint": environment.get("AWS_ENDPOINT") or client.endpoint_url, "credential_provider": provider}


def _extra(module: str, scheme: str) -> Any:
    try:
        return import_module(module)
    except ImportError:
        raise InputError(f"{scheme}:// needs the extra {EXTRAS[scheme]!r}: pip install '.[{EXTRAS[scheme]}]'") from None
