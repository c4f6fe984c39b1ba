"""A connection to one bucket, through obstore, that repeats failed requests and renews expired keys."""

import errno
import os
import random
import re
import time
from collections.abc import Callable, Mapping
from functools import cache, partial
from typing import Any, TypeVar

from jaxcpi.errors import InputError
from jaxcpi.storage.credentials import google_options, import_extra, s3_options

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
    def __init__(self, open_store: Callable[[], Any]) -> None:
        """``open_store`` looks the keys up anew each time that it is called."""
        self._open_store, self._store, self._answers = open_store, open_store(), False

    def ask(self, subject: object, request: Callable[[Any], _T]) -> _T:
        """``request(store)``, which must be safe to repeat.

        obstore repeats only some failures, and cannot be interrupted while it does.
        """
        from obstore import exceptions

        deadline, pause = time.monotonic() + (PATIENCE if self._answers else FIRST_PATIENCE), 0.1
        renewed = False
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
                if "ExpiredToken" in str(error) or (not renewed and _may_have_expired(error)):
                    self._store = self._open_store()
                    if not renewed:
                        renewed = True
                        continue
                elif not isinstance(error, exceptions.GenericError) or not _is_temporary(error):
                    raise StorageError(subject, cause) from None
            if time.monotonic() + pause > deadline:
                self._answers = False
                raise StorageError(subject, cause) from None
            time.sleep(random.uniform(0.5, 1) * pause)
            pause = min(2 * pause, 10)


def _status(error: Exception) -> re.Match[str] | None:
    return re.search(r"status code: (([0-9]{3})[A-Za-z ]*)", str(error))


def _may_have_expired(error: Exception) -> bool:
    """The answer to a HEAD request has no body that could name the cause. S3 then says 400, and Google says 401."""
    status = _status(error)
    return status is not None and (status[2] == "401" or (status[2] == "400" and "<Code>" not in str(error)))


def _is_temporary(error: Exception) -> bool:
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
        hint = ""
        if "ExpiredToken" in text:
            hint = ". Renew the keys, or name a profile with AWS_PROFILE so that they can be renewed as the job runs"
        elif status[2] in ("401", "403"):
            hint = ". Check the keys in the environment, and what they may do"
        return f"the server answered {status[1].strip()}{f' ({code[1]})' if code else ''}{hint}"
    if re.search("TimedOut|Timeout", text):
        return "the server did not answer in time"
    return text.partition("\n")[0][:300]


def connect(scheme: str, name: str) -> Bucket:
    settings = sorted(item for item in os.environ.items() if item[0].startswith(("AWS_", "GOOGLE_")))
    return _connect(scheme, name, tuple(settings))


@cache
def _connect(scheme: str, name: str, settings: tuple[tuple[str, str], ...]) -> Bucket:
    return Bucket(partial(_open_store, scheme, name, dict(settings)))


def _open_store(scheme: str, name: str, environment: Mapping[str, str]) -> Any:
    stores = import_extra("obstore.store", scheme)
    try:
        if scheme == "s3":
            kind, options = stores.S3Store, s3_options(environment)
        else:
            kind, options = stores.GCSStore, google_options(environment)
        endpoint = options.get("endpoint") or environment.get("GOOGLE_BASE_URL" if scheme == "gs" else "AWS_ENDPOINT")
        timeout = environment.get("GOOGLE_TIMEOUT" if scheme == "gs" else "AWS_TIMEOUT") or "30s"
        client: dict[str, Any] = {"allow_http": str(endpoint).startswith("http://"), "timeout": timeout}
        if scheme == "gs":
            # Otherwise Google unpacks an object that is stored with Content-Encoding: gzip, and gives no length.
            client["default_headers"] = {"Accept-Encoding": "gzip"}
        return kind(name, client_options=client, retry_config={"max_retries": 3}, **options)
    except InputError:
        raise
    except Exception as error:  # Settings pass through obstore, boto3 and a user's own helper for credentials.
        raise InputError(f"Cannot use {scheme}://{name}: {_cause(error).rstrip('.')}.") from None
