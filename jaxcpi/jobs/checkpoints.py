"""A job's store: it yields the models that were saved, and makes and saves the others."""

import hashlib
import os
import re
import time
from collections.abc import Callable, Iterator, Mapping
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing, suppress
from itertools import pairwise
from pathlib import Path
from typing import Any

import numpy as np

from jaxcpi.errors import InputError
from jaxcpi.fleet import hosts
from jaxcpi.fleet.mesh import count, select
from jaxcpi.fleet.store import Produce
from jaxcpi.fleet.train import Member
from jaxcpi.formats.flax.pytree import flatten_tree, unflatten_tree
from jaxcpi.jobs.pieces import Piece, link_piece, open_piece, piece_folders, remove_piece, write_piece
from jaxcpi.jobs.saver import Saver, seconds_between_saves
from jaxcpi.progress import Progress
from jaxcpi.storage.address import Location

_CHUNK_BYTES = 16 << 20
_MISSING = -1
_READERS = 8


class Checkpoints:
    """A ``Store``. On several hosts, ``folder`` is one that all share, and each saves its own part of every chunk."""

    def __init__(
        self,
        folder: Location,
        job: Mapping[str, Any],
        progress: Progress,
        before_save: Callable[[], None] | None = None,
    ) -> None:
        self._folder, self._job, self._progress, self._before_save = folder, dict(job), progress, before_save
        self._samples: dict[str, Any] = {}
        self.saver = Saver(self._save, seconds_between_saves())

    def __call__(self, name: str, members: Member, produce: Produce) -> Iterator[Any]:
        if name in self._samples:
            self.saver.flush()
        numbers, pieces = np.asarray(members.number), self._intact_pieces(name)
        source, row = _locate(numbers, pieces)
        # A shared file system may show the hosts different things for a while, and they must stay in step.
        source[~hosts.on_all(source != _MISSING)] = _MISSING
        missing = source == _MISSING
        if found := int((~missing).sum()):
            self._progress(f"Found {found:,} of {len(numbers):,} models in the checkpoints of {_title(name)}.", 0, 0)
        made = produce(select(members, missing)) if missing.any() else iter(())
        return self._merged(name, pieces, source, row, self._saved(name, numbers[missing], made))

    def _merged(
        self, name: str, pieces: list[Piece], source: np.ndarray, row: np.ndarray, made: Iterator[Any]
    ) -> Iterator[Any]:
        """All models in order: each from the piece at its ``source`` and its ``row`` there, or else from ``made``."""
        missing = source == _MISSING
        cuts = np.flatnonzero((np.diff(source) != 0) | ((np.diff(row) != 1) & ~missing[1:])) + 1
        runs = list(pairwise([0, *cuts.tolist(), len(source)]))
        last_use = {source[start]: start for start, _ in runs}
        readers: dict[int, Callable[[int, int], Any]] = {}
        with closing(made):  # type: ignore[type-var]
            spare = None
            for start, stop in runs:
                if (place := source[start]) == _MISSING:
                    while start < stop:
                        chunk = next(made) if spare is None else spare
                        spare = select(chunk, slice(stop - start, None)) if count(chunk) > stop - start else None
                        yield select(chunk, slice(stop - start))
                        start += count(chunk)
                    continue
                read = readers[place] = readers.get(place) or pieces[place].reader()
                step, end = max(1, _CHUNK_BYTES // max(1, pieces[place].model_bytes)), row[stop - 1] + 1
                for first in range(row[start], end, step):
                    self._samples[name] = select(chunk := read(first, int(min(first + step, end))), [0])
                    yield chunk
                if last_use[place] == start:
                    del readers[place]

    def replace_by_file(self, name: str, total: int, weights: Path | None) -> None:
        """Let the file of the fleet's first ``total`` models stand for their pieces, if the storage has links.

        All hosts call this, and the one that wrote the file gives it.
        """
        self.saver.pause()
        kept, home = None, self._home(name)
        if weights is not None and isinstance(home, Path):
            with suppress(InputError):
                kept = link_piece(home, self._owner(name), total, self._samples[name], weights)
        if any(hosts.from_all(kept is not None)):
            self.saver.forget()
        else:
            self.saver.hurry()
        if kept is None or weights is None:
            return
        others = [piece for piece in map(open_piece, piece_folders(home)) if piece and piece.folder != kept]
        covered = [piece for piece in others if piece.numbers.max() < total]
        if covered:
            with weights.open("r+b") as file:
                os.fsync(file.fileno())
        for piece in covered:
            remove_piece(piece.folder)
        if any(piece.record["numbers"][0][0] == 0 and piece.record["numbers"][0][1] > total for piece in others):
            remove_piece(kept)

    def _saved(self, name: str, numbers: np.ndarray, chunks: Iterator[Any]) -> Iterator[Any]:
        """Pass newly made chunks on, and hand this host's part of each to the saver."""
        began = time.monotonic()
        for made in chunks:
            # Built as a stored chunk would be, so that the two can be joined.
            outline, leaves = flatten_tree(made)
            chunk = unflatten_tree(outline, {name: np.asarray(leaf) for name, leaf in leaves.items()}.__getitem__)
            these, numbers, own = numbers[: count(chunk)], numbers[count(chunk) :], hosts.own_share(count(chunk))
            self._samples[name] = select(chunk, [0])
            if len(these[own]):
                self.saver.add(name, these[own], select(chunk, np.arange(len(these))[own]), began)
            began = time.monotonic()
            yield chunk

    def _save(self, name: str, numbers: np.ndarray, models: Any) -> None:
        if self._before_save is not None:
            self._before_save()
        write_piece(self._home(name), self._owner(name), numbers, models)

    def _owner(self, name: str) -> dict[str, Any]:
        return {"job": self._job, "fleet": name}

    def _home(self, name: str) -> Location:
        words = "-".join(re.findall(r"[a-z0-9]+", _title(name).lower()))[:60]
        return self._folder / f"{words}-{hashlib.sha256(name.encode()).hexdigest()[:12]}"

    def _intact_pieces(self, name: str) -> list[Piece]:
        def examine(folder: Location) -> tuple[Piece | None, bool]:
            piece = open_piece(folder)
            foreign = piece is not None and {key: piece.record[key] for key in ("job", "fleet")} != self._owner(name)
            return piece if piece is not None and not foreign and piece.is_intact() else None, foreign

        pieces, folders = [], piece_folders(self._home(name))
        with ThreadPoolExecutor(_READERS) as readers:
            examined = list(readers.map(examine, folders))
        for folder, (piece, foreign) in zip(folders, examined, strict=True):
            if piece is not None:
                pieces.append(piece)
            elif hosts.is_first():
                fault = "is from another job" if foreign else "is damaged"
                self._progress(f"The checkpoint {folder} {fault}, so its models are made again.", 0, 0)
                remove_piece(folder)
        return pieces


def _locate(numbers: np.ndarray, pieces: list[Piece]) -> tuple[np.ndarray, np.ndarray]:
    """For each model, the piece that holds it and its row there. Where pieces overlap, the larger one serves."""
    source, row = np.full((2, int(numbers.max()) + 1), _MISSING)
    for place, held in sorted(enumerate(piece.numbers for piece in pieces), key=lambda pair: len(pair[1])):
        rows = np.flatnonzero(held < len(source))
        source[held[rows]], row[held[rows]] = place, rows
    return source[numbers], row[numbers]


def _title(name: str) -> str:
    """A fleet's name without the defense's settings, and without the number of a first run."""
    return re.sub(r" 0\b| none$", "", name.partition(" {")[0])
