"""An S3 server on the loopback address, for tests and benchmarks. It can be made to fail and to answer slowly."""

import gzip
import json
import logging
import os
import re
import socket
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

Fault = Callable[[str, str], str | float | None]
"""From a request's method and path to what befalls it: seconds of delay, an HTTP status, ``drop`` before the request
is carried out, ``forget`` to carry it out and give no answer, or ``cut`` to give half of one."""


class Server:
    def __init__(self) -> None:
        from moto.server import create_backend_app
        from werkzeug.serving import make_server

        logging.getLogger("werkzeug").setLevel(logging.CRITICAL)
        self._app, self._lock = create_backend_app("s3"), threading.Lock()
        self.http = make_server("127.0.0.1", 0, self._answer, threaded=True)
        self.url = f"http://127.0.0.1:{self.http.server_port}"
        self.fault: Fault = lambda method, path: None
        self.requests: list[tuple[str, str, int]] = []
        """Each one's method and path, and the length of its answer."""
        self.refusal: Callable[[Any], tuple[int, str] | None] = lambda request: None
        """From a Werkzeug request to the status and the S3 error code with which it is refused, if it is."""
        self.transcodes = False
        """Whether it unpacks objects with ``Content-Encoding: gzip`` as Google Cloud Storage's manual describes."""

    @property
    def environment(self) -> dict[str, str]:
        """Made-up keys, and this server in place of every cloud, every file of settings and every metadata service."""
        account = {"gcs_base_url": self.url, "disable_oauth": True}
        account |= dict.fromkeys(("client_email", "private_key", "private_key_id"), "")
        return {
            "AWS_ENDPOINT_URL": self.url,
            "AWS_ACCESS_KEY_ID": "test",
            "AWS_SECRET_ACCESS_KEY": "test",
            "AWS_REGION": "us-east-1",
            "AWS_EC2_METADATA_DISABLED": "true",
            "AWS_METADATA_ENDPOINT": self.url,
            "AWS_CONFIG_FILE": os.devnull,
            "AWS_SHARED_CREDENTIALS_FILE": os.devnull,
            "BOTO_CONFIG": os.devnull,
            "GOOGLE_BASE_URL": self.url,
            "GOOGLE_SERVICE_ACCOUNT_KEY": json.dumps(account),
            "GOOGLE_SKIP_SIGNATURE": "true",
            "GCE_METADATA_HOST": self.url.removeprefix("http://"),
            "GCE_METADATA_IP": self.url.removeprefix("http://"),
        }

    def make_bucket(self, name: str) -> str:
        with self._lock:
            assert self._app.test_client().put(f"/{name}").status_code == 200
        return f"s3://{name}"

    def _answer(self, environ: dict[str, Any], start: Any) -> Any:
        from werkzeug.wrappers import Request, Response

        request = Request(environ)
        body = request.get_data()  # A client that is killed halfway makes this fail, so nothing is stored.
        if request.path == "/token":  # Stands in for Google's exchange of a federated token.
            token = {"access_token": f"for-{request.form['subject_token']}", "expires_in": 3600}
            return Response(json.dumps(token), content_type="application/json")(environ, start)
        if refusal := self.refusal(request):
            return Response(f"<Error><Code>{refusal[1]}</Code></Error>", refusal[0])(environ, start)
        fault = self.fault(request.method, request.path)
        if isinstance(fault, float):
            time.sleep(fault)
        elif fault is not None and fault.isdigit():
            return Response(status=int(fault))(environ, start)
        if fault != "drop":
            # Moto takes a request without keys for a stranger's, and is not safe for threads.
            headers = {"Authorization": "test", **request.headers}
            with self._lock:
                answer = self._app.test_client().open(
                    request.environ["RAW_URI"], self.url, method=request.method, headers=headers, data=body
                )
                data = answer.get_data()
            self.requests.append((request.method, request.path, len(data)))
        if fault in ("drop", "forget"):
            environ["werkzeug.socket"].shutdown(socket.SHUT_RDWR)
            raise ConnectionAbortedError
        packed = answer.headers.get("Content-Encoding") == "gzip"
        if self.transcodes and packed and "gzip" not in request.headers.get("Accept-Encoding", ""):
            # The whole object, whatever range was asked for, and without its length.
            with self._lock:
                whole = self._app.test_client().get(request.path, self.url, headers={"Authorization": "test"})
            start("200 OK", [(name, answer.headers[name]) for name in ("ETag", "Last-Modified")])
            return [] if request.method == "HEAD" else [gzip.decompress(whole.get_data())]
        start(answer.status, list(answer.headers))
        return [data[: len(data) // 2] if fault == "cut" else data]


def without_clouds(environment: Any) -> dict[str, str]:
    elsewhere = re.compile("(AWS|GOOGLE|GCE)_.*|.*_PROXY", re.IGNORECASE)
    return {name: value for name, value in environment.items() if not elsewhere.fullmatch(name)}


@contextmanager
def serving() -> Iterator[Server]:
    server = Server()
    (thread := threading.Thread(target=server.http.serve_forever, args=(0.05,), daemon=True)).start()
    try:
        yield server
    finally:
        server.http.shutdown()
        thread.join()
        server.http.server_close()
