"""``--distributed``: one command, run once on each of several hosts."""

import argparse
import ipaddress
import os
import sys
import threading
import traceback
from typing import Any, NoReturn, TextIO

from jaxcpi.api.runtime import speed_up
from jaxcpi.cli.aborts import on_lost_host
from jaxcpi.cli.display import remark
from jaxcpi.cli.stopping import Stopped, stop_under_way
from jaxcpi.errors import InputError
from jaxcpi.report.text import printable

_EXPLICIT = ("coordinator", "num_processes", "process_id")
_COMPANIONS = (*_EXPLICIT, "coordinator_bind", "local_devices")
# How XLA's errors begin when a collective or the coordinator cannot reach a host.
_LOST = ("Gloo", "NCCL", "UNAVAILABLE", "DEADLINE_EXCEEDED", "oordination")
_SECONDS = 300
_LEAVING = threading.RLock()
"""Never released: the first thread to take it has the last word."""


def add_cluster_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("several hosts").add_argument
    add(
        "--distributed",
        action="store_true",
        help="join the other hosts that run this command, as the next three flags or the cluster's environment say",
    )
    add("--coordinator", metavar="HOST:PORT", help="the address of process 0")
    add("--num-processes", type=int, metavar="N", help="how many processes take part")
    add("--process-id", type=int, metavar="I", help="which one this is, from 0")
    add(
        "--coordinator-bind",
        metavar="HOST:PORT",
        help="where process 0 listens (default: loopback alone if --coordinator is on it, and else every interface)",
    )
    add("--local-devices", type=int, metavar="I", nargs="+", help="the GPUs of this host that this process uses")


def cluster_settings(args: argparse.Namespace) -> dict[str, Any] | None:
    """The arguments of ``jax.distributed.initialize``, or None for a single process."""
    given = [name for name in _COMPANIONS if getattr(args, name) is not None]
    if not args.distributed:
        if given:
            raise InputError(f"--{given[0].replace('_', '-')} needs --distributed.")
        return None
    if args.command in ("shadows", "protect") and not args.out:
        raise InputError("--distributed needs --out, a folder or a bucket that all hosts share.")
    if args.coordinator_bind is not None:
        _host_of("--coordinator-bind", args.coordinator_bind)
    settings = {"coordinator_bind_address": args.coordinator_bind, "local_device_ids": args.local_devices}
    if not set(given) & set(_EXPLICIT):
        return settings
    if not set(given) >= set(_EXPLICIT):
        raise InputError("Give --coordinator, --num-processes and --process-id together, or none of them.")
    if not 0 <= args.process_id < args.num_processes:
        raise InputError(f"--process-id must be at least 0 and below --num-processes, which is {args.num_processes}.")
    if _is_loopback(_host_of("--coordinator", args.coordinator)) and args.coordinator_bind is None:
        settings["coordinator_bind_address"] = args.coordinator
    return settings | {
        "coordinator_address": args.coordinator,
        "num_processes": args.num_processes,
        "process_id": args.process_id,
        # Detection asks cloud metadata servers.
        "cluster_detection_method": "deactivate",
    }


def _host_of(flag: str, address: str) -> str:
    host, _, port = address.rpartition(":")
    if not (host and port.isascii() and port.isdecimal() and len(port) < 6 and 0 < int(port) < 65536):
        raise InputError(f"{flag} takes a host and a port, such as node1:8476, not {address!r}.")
    return host.strip("[]")


def _is_loopback(host: str) -> bool:
    try:
        return ipaddress.ip_address(host).is_loopback
    except ValueError:
        return host == "localhost"


def run_on_hosts(args: argparse.Namespace) -> int:
    """Run the command, after joining the other hosts if it asks for that."""
    if (settings := cluster_settings(args)) is None:
        return int(args.run(args))
    seconds = _host_seconds()
    speed_up()
    import jax

    from jaxcpi.fleet.hosts import SharedError, rescue

    def lost(cause: str) -> NoReturn:
        _LEAVING.acquire()
        rescue()
        if stop := stop_under_way():
            _leave(sys.stderr, stop.code, stop.message(args.out))
        again = " Run the command again, on any number of hosts, to carry on." if args.out else ""
        _leave(errors, 1, f"jaxcpi{who()}: lost another host ({printable(_first_line(cause))}).{again}")

    def who() -> str:
        return f" (host {host})" if host else ""

    host = None
    with on_lost_host(lost):
        errors = sys.stderr
        try:
            _join(settings, seconds)
            host = jax.process_index()
            _quiet(first=host == 0)
            try:
                code = int(args.run(args))
            except SharedError as error:
                remark(f"jaxcpi: {error}")
                code = 2
            jax.distributed.shutdown()
            _LEAVING.acquire()
            return code
        except InputError as error:
            _leave(errors, 2, f"jaxcpi{who()}: {printable(str(error))}")
        except Stopped as stop:
            _leave(sys.stderr, stop.code, stop.message(args.out))
        except Exception as error:
            if any(sign in str(error) for sign in _LOST):
                lost(str(error))
            _leave(errors, 1, traceback.format_exc())


def _host_seconds() -> int:
    text = os.environ.get("JAXCPI_HOST_SECONDS") or str(_SECONDS)
    if not (text.isascii() and text.isdecimal() and len(text) < 6 and 6 <= int(text) <= 86_400):
        raise InputError(f"JAXCPI_HOST_SECONDS must be a whole number from 6 to 86,400, not {text!r}.")
    return int(text)


def _join(settings: dict[str, Any], seconds: int) -> None:
    """On a thread, because JAX heeds no signal while it waits, and aborts when it gives up."""
    import jax

    failures: list[Exception] = []

    def join() -> None:
        try:
            jax.distributed.initialize(
                **settings, initialization_timeout=2 * seconds, heartbeat_timeout_seconds=seconds // 3
            )
        except Exception as error:
            failures.append(error)

    # That service would take SIGTERM for itself.
    jax.config.update("jax_enable_preemption_service", False)
    (joining := threading.Thread(target=join, daemon=True)).start()
    joining.join(seconds)
    if joining.is_alive():
        advice = "Start the command on every host, or wait longer with JAXCPI_HOST_SECONDS."
        _leave(sys.stderr, 1, f"jaxcpi: not all hosts joined within {seconds} s. {advice}")
    if failures:
        explicit = "coordinator_address" in settings
        hint = "" if explicit else " Outside a cluster, give --coordinator, --num-processes and --process-id."
        raise InputError(f"Cannot join the other hosts: {_first_line(str(failures[0])).rstrip('.')}.{hint}")


def _quiet(first: bool) -> None:
    """Leave stdout to the first host's result. Gloo greets on it, from C++, which would spoil ``--json``."""
    sys.stdout.flush()
    nowhere = open(os.devnull, "w")  # noqa: SIM115
    if first:
        sys.stdout = os.fdopen(os.dup(1), "w", buffering=1, encoding=sys.stdout.encoding)
    else:
        sys.stdout = sys.stderr = nowhere
    os.dup2(nowhere.fileno(), 1)


def _leave(stream: TextIO, code: int, message: str) -> NoReturn:
    # An orderly exit waits for the other hosts, which are gone or are waiting for this one.
    _LEAVING.acquire()
    print(message, file=stream, flush=True)
    os._exit(code)


def _first_line(text: str) -> str:
    return text.partition("\n")[0][:200]
