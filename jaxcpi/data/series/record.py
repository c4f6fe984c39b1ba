"""The private record of a selection: keyed fingerprints of the rows, and what was asked. It holds no row's cells."""

import io
import json
import os
import zipfile
import zlib
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from jaxcpi.data.groups import Group
from jaxcpi.data.series.candidates import Candidates
from jaxcpi.data.series.fingerprints import digest_of, keyed, mixed
from jaxcpi.errors import InputError
from jaxcpi.storage.address import Location
from jaxcpi.storage.atomic import atomic_file

_FORMAT = 1
_FLAGS = ("present", "selected", "ever_selected")
_DAMAGE = (ValueError, KeyError, TypeError, EOFError, NotImplementedError, zipfile.BadZipFile, zlib.error)


class SeriesTerms(NamedTuple):
    """What all releases of a series have in common."""

    secrets: tuple[str, ...]
    within: tuple[str | None, ...]
    between: tuple[tuple[float, float], ...]
    weight: str | None = None
    id: str | None = None


def terms_of(groups: Sequence[Group], roles: dict[str, str]) -> SeriesTerms:
    return SeriesTerms(
        tuple(group.secret for group in groups),
        tuple(group.within for group in groups),
        tuple((group.band.low, group.band.high) for group in groups),
        roles.get("weight"),
        roles.get("id"),
    )


@dataclass(frozen=True, kw_only=True, eq=False)
class SelectionRecord:
    terms: SeriesTerms
    key: bytes = field(repr=False)
    columns: list[str]
    """Without an ID, the columns whose cells make up a fingerprint."""
    fingerprints: np.ndarray
    """Sorted, of every unit that any table of the series has had. The other arrays follow this one."""
    present: np.ndarray
    """In the latest table."""
    selected: np.ndarray
    ever_selected: np.ndarray
    sides: np.ndarray
    """A check on each unit's values under the secrets, by which a changed label is found."""
    age_columns: tuple[str, ...] = ()
    """Columns that no release may show, because old rows were added while these told them from new ones."""
    home: str | None = None
    """Where the first record of the same selection lies, if that is another file."""

    @property
    def state(self) -> str:
        """The same for all releases that have the same selection from the same table."""
        return digest_of(self.fingerprints, self.present, self.selected, self.ever_selected).hex()


def side_checks(candidates: Candidates, fingerprints: np.ndarray) -> np.ndarray:
    return mixed(fingerprints + candidates.secret_hashes()).astype(np.uint32)


def first_record(candidates: Candidates, selected: np.ndarray, seed: int) -> SelectionRecord:
    """The record that starts a series. ``selected`` are row numbers among the candidates."""
    terms = terms_of(candidates.groups, candidates.roles)
    columns = candidates.content_columns if terms.id is None else []
    hashes = candidates.hashes(terms.id, columns)
    # A seed is short enough to guess. The rows that were left out, which no outsider has, are not.
    key = digest_of(np.array([seed]), np.sort(hashes), np.sort(candidates.hashes(None, candidates.content_columns)))
    fingerprints = keyed(key, hashes)
    order, chosen = np.argsort(fingerprints), np.isin(candidates.units, selected)
    return SelectionRecord(
        terms=terms,
        key=key,
        columns=columns,
        fingerprints=fingerprints[order],
        present=np.ones(len(order), bool),
        selected=chosen[order],
        ever_selected=chosen[order],
        sides=side_checks(candidates, fingerprints)[order],
    )


def write_record(place: Location, record: SelectionRecord) -> None:
    about = {"format": _FORMAT, "terms": record.terms._asdict(), "key": record.key.hex()}
    about |= {"columns": record.columns, "age_columns": record.age_columns, "home": record.home}
    arrays = {name: getattr(record, name) for name in ("fingerprints", "sides", *_FLAGS)}
    arrays["about"] = np.frombuffer(json.dumps(about).encode(), np.uint8)
    with (
        atomic_file(place, replace=False) as partial,
        open(partial, "wb", opener=lambda path, flags: os.open(path, flags, 0o600)) as file,
    ):
        np.savez(file, **arrays)


def read_record(place: Location) -> SelectionRecord:
    try:
        with np.load(io.BytesIO(place.read_bytes()), allow_pickle=False) as stored:
            about = json.loads(stored["about"].tobytes())
            if about["format"] == _FORMAT:
                return _checked(about, {name: stored[name] for name in ("fingerprints", "sides", *_FLAGS)})
    except OSError as error:
        raise InputError(f"Cannot read {place}: {error.strerror or error}.") from None
    except _DAMAGE:
        raise InputError(f"The record {place} is damaged. Restore it from a backup.") from None
    raise InputError(f"{place} is from a newer jaxcpi. Upgrade jaxcpi.")


def _checked(about: dict[str, Any], arrays: dict[str, np.ndarray]) -> SelectionRecord:
    kinds = {"fingerprints": np.uint64, "sides": np.uint32} | dict.fromkeys(_FLAGS, np.bool_)
    terms, key, shape = about["terms"], bytes.fromhex(about["key"]), (arrays["fingerprints"].size,)
    if len(key) != 16 or any(array.dtype != kinds[name] or array.shape != shape for name, array in arrays.items()):
        raise ValueError("its arrays do not fit together")
    between = tuple((float(low), float(high)) for low, high in terms["between"])
    return SelectionRecord(
        terms=SeriesTerms(tuple(terms["secrets"]), tuple(terms["within"]), between, terms["weight"], terms["id"]),
        key=key,
        columns=list(about["columns"]),
        age_columns=tuple(about["age_columns"]),
        home=about["home"],
        **arrays,  # type: ignore[arg-type]
    )
