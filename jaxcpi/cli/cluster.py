"""``--distributed``: one command, run once on each of several hosts."""

import argparse
import ipaddress
import os
import sys
import traceback
from typing import Any, NoReturn, TextIO

from jaxcpi.api.runtime import speed_up
from jaxcpi.cli.stopping import Stopped
from jaxcpi.errors import InputError
from jaxcpi.report.text import printable

_EXPLICIT = ("coordinator", "num_processes", "process_id")
_COMPANIONS = (*_EXPLICIT, "coordinator_bind", "local_devices")
# How XLA's errors begin when a collective or the coordinator cannot reach a host.
_LOST = ("Gloo", "NCCL", "UNAVAILABLE", "DEADLINE_EXCEEDED", "oordination")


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
        raise InputError("--distributed needs --out, a folder that all hosts share.")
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
    speed_up()
    import jax

    from jaxcpi.fleet.hosts import SharedError

    # That service would take SIGTERM for itself.
    jax.config.update("jax_enable_preemption_service", False)
    try:
        jax.distributed.initialize(**settings)
    except (ValueError, RuntimeError) as error:
        hint = "" if args.coordinator else " Outside a cluster, give --coordinator, --num-processes and --process-id."
        raise InputError(f"Cannot join the other hosts: {_first_line(error).rstrip('.')}.{hint}") from None
    errors, host = sys.stderr, None
    try:
        host = jax.process_index()
        _quiet(first=host == 0)
        return int(args.run(args))
    except SharedError:
        raise
    except InputError as error:
        _leave(errors, 2, f"jaxcpi{f' (host {host})' if host else ''}: {printable(str(error))}")
    except Stopped as stop:
        _leave(sys.stderr, stop.code, stop.message(args.out))
    except Exception as error:
        if not any(sign in str(error) for sign in _LOST):
            _leave(errors, 1, traceback.format_exc())
        again = " Run the command again, on any number of hosts, to carry on." if args.out else ""
        _leave(sys.stderr, 1, f"jaxcpi: lost another host ({printable(_first_line(error))}).{again}")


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
    print(message, file=stream, flush=True)
    os._exit(code)


def _first_line(error: Exception) -> str:
    return str(error).partition("\n")[0][:200]
