"""Where a bucket's keys come from, as options for obstore's stores."""

import json
import os
from collections.abc import Mapping
from datetime import UTC, datetime, timedelta
from importlib import import_module
from pathlib import Path
from typing import Any

from jaxcpi.errors import InputError

EXTRAS = {"s3": "s3", "gs": "gcs"}
"""Each scheme, and the extra that installs what it needs."""

# boto3 hands out keys that may have only ten minutes left, and obstore would keep them for thirty.
_KEY_LIFETIME = timedelta(minutes=9)
_GOOGLE_SCOPE = "https://www.googleapis.com/auth/cloud-platform"
# obstore reads service accounts and users' own logins by itself. These kinds need Google's library.
_FEDERATED = ("external_account", "external_account_authorized_user", "impersonated_service_account")
_GOOGLE_ACCOUNT_SETTINGS = ("GOOGLE_SERVICE_ACCOUNT", "GOOGLE_SERVICE_ACCOUNT_PATH", "GOOGLE_SERVICE_ACCOUNT_KEY")


def s3_options(environment: Mapping[str, str]) -> dict[str, Any]:
    """Keys in the environment are all that is used. Without them, boto3 searches as the AWS command line does."""
    if "AWS_ACCESS_KEY_ID" in environment or _is_true(environment.get("AWS_SKIP_SIGNATURE")):
        if "AWS_ACCESS_KEY_ID" in environment and "AWS_SECRET_ACCESS_KEY" not in environment:
            raise ValueError("AWS_ACCESS_KEY_ID is set, but AWS_SECRET_ACCESS_KEY is not")
        endpoint = environment.get("AWS_ENDPOINT_URL_S3") or environment.get("AWS_ENDPOINT_URL")
        return {"endpoint": endpoint} if endpoint else {}
    session = import_extra("boto3", "s3").Session()
    if session.get_credentials() is None:
        raise ValueError("no keys were found. Set AWS_PROFILE, or for a public bucket AWS_SKIP_SIGNATURE=true")
    client = session.client("s3").meta
    provider = import_extra("obstore.auth.boto3", "s3").Boto3CredentialProvider(session, ttl=_KEY_LIFETIME)
    return {"endpoint": environment.get("AWS_ENDPOINT") or client.endpoint_url, "credential_provider": provider}


def google_options(environment: Mapping[str, str]) -> dict[str, Any]:
    """obstore finds the credentials itself, unless the application default ones are federated or impersonated."""
    if any(name in environment for name in _GOOGLE_ACCOUNT_SETTINGS):
        return {}
    gcloud = Path(os.environ.get("APPDATA", "") if os.name == "nt" else os.path.expanduser("~/.config"), "gcloud")
    path = environment.get("GOOGLE_APPLICATION_CREDENTIALS") or gcloud / "application_default_credentials.json"
    try:
        account = json.loads(Path(path).read_text(encoding="utf-8"))
    except (OSError, ValueError):
        return {}
    if not isinstance(account, dict) or account.get("type") not in _FEDERATED:
        return {}
    return {"credential_provider": _GoogleTokens(account)}


class _GoogleTokens:
    """Gives obstore an access token whenever it needs a new one."""

    def __init__(self, account: dict[str, Any]) -> None:
        self._request = import_extra("google.auth.transport.requests", "gs").Request()
        self._credentials = _google_credentials(account)

    def __call__(self) -> dict[str, Any]:
        self._credentials.refresh(self._request)
        expiry: datetime | None = self._credentials.expiry
        return {"token": self._credentials.token, "expires_at": expiry and expiry.replace(tzinfo=UTC)}


def _google_credentials(account: dict[str, Any]) -> Any:
    """By the loader of the account's own kind. Google's general one is deprecated, and sends requests of its own."""
    from google.auth import aws, external_account_authorized_user, identity_pool, impersonated_credentials, pluggable

    scopes, source = [_GOOGLE_SCOPE], account.get("credential_source") or {}
    if account["type"] == "impersonated_service_account":
        return impersonated_credentials.Credentials.from_impersonated_service_account_info(account, scopes)
    if account["type"] == "external_account_authorized_user":
        return external_account_authorized_user.Credentials.from_info(account)
    if "environment_id" in source:
        return aws.Credentials.from_info(account, scopes=scopes)
    return (pluggable if "executable" in source else identity_pool).Credentials.from_info(account, scopes=scopes)


def import_extra(module: str, scheme: str) -> Any:
    try:
        return import_module(module)
    except ImportError:
        raise InputError(f"{scheme}:// needs the extra {EXTRAS[scheme]!r}: pip install '.[{EXTRAS[scheme]}]'") from None


def _is_true(setting: str | None) -> bool:
    return (setting or "").lower() in ("true", "1")
