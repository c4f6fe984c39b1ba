"""``--config FILE``: a TOML file whose keys are the flags' names. Flags on the command line override it."""

import argparse
from collections.abc import Iterator, Mapping, Sequence
from difflib import get_close_matches
from typing import Any

from jaxcpi.errors import InputError

_LARGEST = 1_000_000
_OF_A_SECRET = ("secret", "within", "between")


def add_config_argument(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--config", metavar="FILE", help="a TOML file whose keys are these flags' names; flags override it"
    )


def with_config(command: argparse.ArgumentParser, words: Sequence[str]) -> list[str]:
    """A command's ``words``, followed by those flags of their ``--config`` that they do not give themselves."""
    finder = argparse.ArgumentParser(add_help=False, allow_abbrev=False)
    finder.add_argument("--config", nargs="?")
    if (path := finder.parse_known_args(words)[0].config) is None:
        return list(words)
    actions = {name[2:]: action for name, action in command._option_string_actions.items() if name.startswith("--")}
    given = {
        actions[name].dest for word in words if (name := word.partition("=")[0][2:]) in actions and word[:2] == "--"
    }
    values = _flattened(_read(path), path)
    if "secret" in given:  # A band belongs to its secret.
        values = {name: value for name, value in values.items() if name not in _OF_A_SECRET}
    more: list[str] = []
    for name, value in values.items():
        if name not in actions or name in ("config", "help"):
            near = get_close_matches(name, actions, 1)
            hint = f"Did you mean {near[0]}?" if near else "Its keys are the flags' names. The table is given as DATA."
            raise InputError(f"{path} has the key {name!r}, which `{command.prog}` does not take. {hint}")
        if name == "secret":
            more += _secret_words(value, None if "within" in given else values.get("within"), path)
        elif actions[name].dest not in given and (name != "within" or "secret" not in values):
            more += _words(name, value, actions, path)
    return [*words, *more]


def _read(path: str) -> dict[str, Any]:
    import tomllib  # Only here, so that other runs start sooner.

    try:
        with open(path, "rb") as file:
            data = file.read(_LARGEST + 1)
        if len(data) > _LARGEST:
            raise InputError(f"{path} is past the limit of {_LARGEST // 10**6} MB for --config.")
        text = data.decode("utf-16" if data[:2] in (b"\xff\xfe", b"\xfe\xff") else "utf-8-sig")
        return {name.replace("_", "-"): value for name, value in tomllib.loads(text).items()}
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror or error}.") from None
    except (tomllib.TOMLDecodeError, UnicodeError, RecursionError) as error:
        raise InputError(f"{path} is not TOML: {error}.") from None


def _flattened(values: dict[str, Any], path: str) -> dict[str, Any]:
    """``[[secret]]`` tables, each with its own band, become the lists ``secret``, ``within`` and ``between``."""
    tables = values.get("secret")
    if not (isinstance(tables, list) and any(isinstance(each, dict) for each in tables)):
        return values
    if not all(isinstance(each, dict) and "secret" in each and each.keys() <= set(_OF_A_SECRET) for each in tables):
        raise InputError(
            f"In {path}, each [[secret]] takes the keys secret, between and within. Put all other keys above the first."
        )
    bands = [each.get("between", values.get("between")) for each in tables]
    if any(band is None for band in bands) and any(band is not None for band in bands):
        raise InputError(f"In {path}, some [[secret]] has no between. Give a band for each, or for none.")
    lists = {"secret": [each["secret"] for each in tables], "within": [each.get("within", "") for each in tables]}
    return values | lists | ({} if bands[0] is None else {"between": bands})


def _secret_words(secrets: Any, within: Any, path: str) -> Iterator[str]:
    secrets = _listed(secrets)
    groups = [""] * len(secrets) if within is None else _listed(within)
    if len(groups) != len(secrets):
        raise InputError(f'In {path}, within needs one entry for each secret, with "" for all rows.')
    for secret, group in zip(secrets, groups, strict=True):
        yield f"--secret={secret}"
        if group:
            yield f"--within={group}"


def _words(name: str, value: Any, actions: Mapping[str, argparse.Action], path: str) -> Iterator[str]:
    action = actions[name]
    if isinstance(value, bool) != (action.nargs == 0):
        raise InputError(
            f"In {path}, {name} takes {'true or false' if action.nargs == 0 else 'a value'}, not {value!r}."
        )
    if isinstance(value, bool):
        if value or f"no-{name}" in actions:
            yield f"--{name}" if value else f"--no-{name}"
    elif isinstance(value, dict):
        yield from (f"--{name}={key}={item}" for key, item in value.items())
    elif action.nargs is None:
        if isinstance(value, list) and not isinstance(action, argparse._AppendAction):
            value = ",".join(map(str, value))
        yield from (f"--{name}={each}" for each in _listed(value))
    else:
        nested = isinstance(value, list) and value and isinstance(value[0], list)
        for each in value if nested else [value]:
            yield from (f"--{name}", *map(str, _listed(each)))


def _listed(value: Any) -> list[Any]:
    return value if isinstance(value, list) else [value]
