"""Where a release's record lies, and the notes that keep a series from forking.

Two different continuations of one selection are two independent choices among the same rows, and so they leak.
"""

import json
from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from jaxcpi.data.series.candidates import Candidates
from jaxcpi.data.series.rebuild import StoredProtection, read_protection, rebuilt_from_rows, rebuilt_from_seed
from jaxcpi.data.series.record import SelectionRecord, SeriesTerms, read_record
from jaxcpi.data.series.top_up import TopUp, top_up
from jaxcpi.errors import InputError
from jaxcpi.storage.address import Address, Location, is_file, is_folder, locate
from jaxcpi.storage.atomic import atomic_file

RECORD = "private-selection.npz"
"""In a folder of ``protect``. Beside a file of ``equalize``, it is added to the file's name."""


def record_beside(file: Location) -> Location:
    return file.parent / f"{file.name}.{RECORD}"


@dataclass(frozen=True, eq=False)
class EarlierRelease:
    """What ``--after`` names."""

    address: Location
    place: Location
    """Of its record, which an older release does not have."""
    source: SelectionRecord | StoredProtection | None
    """None for a file of rows without a record."""

    @property
    def terms(self) -> SeriesTerms | None:
        return None if self.source is None else self.source.terms

    @property
    def identity(self) -> str:
        """What ties a job, or a note that it was continued, to it."""
        if isinstance(self.source, SelectionRecord):
            return self.source.state
        return self.address.name if self.source is None else f"seed {self.source.seed}"

    def record(self, candidates: Candidates) -> SelectionRecord:
        if isinstance(self.source, SelectionRecord):
            return self.source
        if self.source is None:
            return rebuilt_from_rows(self.address, candidates)
        return rebuilt_from_seed(self.source, candidates)


def open_earlier(after: Address) -> EarlierRelease:
    address = locate(after)
    if is_folder(address):
        place = address / RECORD
        return EarlierRelease(address, place, read_record(place) if is_file(place) else read_protection(address))
    place = address if address.name.endswith(RECORD) else record_beside(address)
    if is_file(place):
        return EarlierRelease(address, place, read_record(place))
    if not is_file(address):
        raise InputError(f"{address} does not exist. --after takes the --out of an earlier protect or equalize.")
    return EarlierRelease(address, place, None)


def carried_over(earlier: EarlierRelease | None, secret: Any, options: dict[str, Any]) -> tuple[Any, dict[str, Any]]:
    """The secrets and the options, with what the user left out taken from the earlier release."""
    if earlier is None or (terms := earlier.terms) is None:
        if secret is None:
            raise InputError("Name what is confidential with --secret, or continue a recorded release with --after.")
        return secret, options
    carried: dict[str, Any] = {"id": terms.id, "weight": terms.weight}
    # Secrets that differ in number are refused later, with the reason.
    if secret is None or (1 if isinstance(secret, str) else len(secret)) == len(terms.secrets):
        carried["within"] = terms.within
        if options.get("worlds") is None:
            carried["between"] = terms.between
    given = {name: value for name, value in options.items() if value is not None}
    return terms.secrets if secret is None else secret, carried | given


@dataclass(frozen=True, eq=False)
class Continuation:
    selection: TopUp
    earlier_state: str
    notes: tuple[Location, ...]
    """Where it has yet to be written that the earlier release was continued."""


def continue_selection(earlier: EarlierRelease, candidates: Candidates, size: int) -> Continuation:
    """Nothing is written. Raises ``InputError`` for a fork, and for any change that would leak."""
    before = earlier.record(candidates)
    selection = top_up(before, candidates, size)
    if isinstance(earlier.source, SelectionRecord) and selection.record.state == before.state:
        home = before.home or _absolute(earlier.place)
        return Continuation(selection._replace(record=replace(selection.record, home=home)), earlier.identity, ())
    places = [earlier.place]
    if before.home is not None and is_folder(locate(before.home).parent):
        places.append(locate(before.home))
    unwritten = []
    for note in map(_note_beside, places):
        found = _read_note(note, earlier.identity)
        if found is None or (found["next"] == selection.record.state and not found["record"]):
            unwritten.append(note)
        elif found["next"] == selection.record.state:
            selection = selection._replace(record=replace(selection.record, home=found["record"]))
        else:
            later = found["record"] or "a result that was not saved"
            raise InputError(
                f"{earlier.address} was already continued with another table, in {later}. Two different "
                "continuations of one selection leak, so give the latest release as --after. If that one never left "
                f"your hands, delete it and {note}."
            )
    return Continuation(selection, earlier.identity, tuple(unwritten))


def note_continued(continuation: Continuation, place: Location | None) -> list[str]:
    """Write, beside the earlier record, that the record at ``place`` follows it. Returns warnings."""
    record, warnings = continuation.selection.record, []
    home = record.home or ("" if place is None else _absolute(place))
    content = {"continues": continuation.earlier_state, "next": record.state, "record": home}
    for note in continuation.notes:
        try:
            with atomic_file(note) as partial:
                partial.write_text(json.dumps(content, indent=2) + "\n", encoding="utf-8")
        except InputError as error:
            warnings.append(f"{error} So jaxcpi cannot stop that release from being continued twice, which would leak.")
    return warnings


def _note_beside(record: Location) -> Location:
    return record.parent / f"{record.name.removesuffix('.npz')}.continued.json"


def _read_note(note: Location, state: str) -> dict[str, str] | None:
    """None if there is none about this selection."""
    if not is_file(note):
        return None
    with suppress(OSError, ValueError, TypeError, KeyError, RecursionError):
        found = json.loads(note.read_text(encoding="utf-8"))
        return {name: str(found[name]) for name in ("next", "record")} if found["continues"] == state else None
    raise InputError(f"{note} says which release came next, and it cannot be read. Give the latest release as --after.")


def _absolute(place: Location) -> str:
    return str(place.absolute() if isinstance(place, Path) else place)
