import gc
import json
import resource
import shutil
import subprocess
import sys
import threading
import tracemalloc
from pathlib import Path
from typing import NamedTuple

import jax
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from jaxcpi.errors import InputError
from jaxcpi.fleet.mesh import join, select, split
from jaxcpi.fleet.train import make_members
from jaxcpi.formats.flax.fleet_files import write_fleet
from jaxcpi.jobs import saver
from jaxcpi.jobs.checkpoints import Checkpoints
from jaxcpi.jobs.pieces import remove_unfinished
from jaxcpi.jobs.saver import Saver
from jaxcpi.storage import bucket as buckets
from jaxcpi.storage.address import locate


class Info(NamedTuple):
    solved: np.ndarray
    unused: None


def models(numbers, width=3):
    weights = np.sin(numbers[:, None] * np.arange(1, width + 1), dtype=np.float32)
    return {"a": {"b": weights}, "a.b": [numbers, np.zeros((len(numbers), 0))]}, Info(numbers % 2 == 0, None)


class Job:
    def __init__(self, folder, seed=1, width=3):
        self.made, self.told, self.width = [], [], width
        self.store = Checkpoints(folder, {"seed": seed}, lambda text, *_: self.told.append(text))

    def produce(self, members):
        for chunk in split(members, 4):
            self.made += chunk.number.tolist()
            yield models(chunk.number, self.width)

    def run(self, numbers):
        members = select(make_members(np.zeros(100)), np.array(numbers))
        found = join(self.store("fleet", members, self.produce))
        self.store.saver.flush()
        jax.tree.map(
            lambda a, b: np.testing.assert_array_equal(a, b, strict=True), found, models(members.number, self.width)
        )
        return self


def pieces(folder):
    return sorted(folder.glob("*/[0-9]*"))


@settings(max_examples=8)
@given(st.lists(st.sets(st.integers(0, 30), min_size=1), min_size=2, max_size=3))
def test_only_models_that_no_earlier_run_saved_are_made(tmp_path_factory, runs):
    folder, saved = tmp_path_factory.mktemp("checkpoints"), set()
    for wanted in runs:
        job = Job(folder).run(sorted(wanted))
        assert job.made == sorted(wanted - saved)
        assert [text.split(" models")[0] for text in job.told] == [
            f"Found {len(wanted & saved)} of {len(wanted)}"
        ] * bool(wanted & saved)
        saved |= wanted


def test_damage_to_any_file_of_a_piece_is_named_and_only_that_piece_is_redone(tmp_path):
    Job(tmp_path / "whole").run(range(5))
    Job(tmp_path / "whole").run(range(9))
    files = [path for path in pieces(tmp_path / "whole")[0].rglob("*") if path.is_file() and path.stat().st_size]
    assert {"_METADATA", "manifest.ocdbt", "piece.json"} < {file.name for file in files}
    for number, file in enumerate([min(files), *files]):
        folder = shutil.copytree(tmp_path / "whole", tmp_path / str(number))
        piece, data = pieces(folder)[0], bytearray(file.read_bytes())
        data[len(data) // 2] ^= 1
        path = folder / file.relative_to(tmp_path / "whole")
        path.unlink() if number % 3 == 0 and path.name != "piece.json" else path.write_bytes(data)
        job = Job(folder).run(range(9))
        assert job.made == [0, 1, 2, 3, 4]
        assert f"{piece} is damaged" in job.told[0]


def test_plain_orbax_restores_a_pieces_arrays(tmp_path):
    import orbax.checkpoint as ocp

    Job(tmp_path).run(range(5))
    restored = ocp.PyTreeCheckpointer().restore(pieces(tmp_path)[0] / "arrays")
    expected = [leaf for leaf in jax.tree.leaves(models(np.arange(5))) if leaf.size]
    np.testing.assert_equal(list(restored.values()), expected)


def test_orbax_is_imported_only_to_save_and_leaves_logging_as_it_was(tmp_path):
    code = f"""if True:
        import logging, sys
        import numpy as np
        from jaxcpi import audit, load_fleet, protect, shadows
        from jaxcpi.jobs.pieces import Path, write_piece
        assert not {{"orbax", "tensorstore"}} & set(sys.modules)
        write_piece(Path({str(tmp_path)!r}), {{}}, np.arange(2), np.ones(2))
        assert "orbax" in sys.modules and not logging.root.handlers
    """
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, cwd=Path(__file__).parents[2])
    assert (done.returncode, done.stderr) == (0, "")


def test_a_piece_of_another_job_is_not_used(tmp_path):
    Job(tmp_path, seed=1).run(range(4))
    job = Job(tmp_path, seed=2).run(range(4))
    assert job.made == [0, 1, 2, 3]
    assert "another job" in job.told[0]


def test_a_piece_from_the_future_is_refused_and_kept(tmp_path):
    Job(tmp_path).run(range(4))
    record = pieces(tmp_path)[0] / "piece.json"
    record.write_text(json.dumps({"format": 4}))
    with pytest.raises(InputError, match="format 4, from a newer jaxcpi"):
        Job(tmp_path).run(range(4))
    assert record.exists()


def test_a_write_that_fails_is_told_and_keeps_the_earlier_pieces(tmp_path):
    Job(tmp_path, width=50_000).run(range(4))
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (100_000, limits[1]))
    try:
        with pytest.raises(InputError, match=r"Cannot write a checkpoint.*File too large.*is kept"):
            Job(tmp_path, width=50_000).run(range(8))
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert len(list(tmp_path.glob("*/*"))) == 1
    assert Job(tmp_path, width=50_000).run(range(8)).made == [4, 5, 6, 7]


def test_a_piece_without_its_record_is_passed_over_in_silence_and_cleared_away(tmp_path):
    Job(tmp_path).run(range(4))
    (pieces(tmp_path)[0] / "piece.json").unlink()
    job = Job(tmp_path).run(range(4))
    assert (job.made, job.told, len(pieces(tmp_path))) == ([0, 1, 2, 3], [], 2)
    remove_unfinished(tmp_path)
    assert len(pieces(tmp_path)) == 1 and Job(tmp_path).run(range(4)).made == []


@pytest.mark.parametrize("name", ["piece.json", "manifest.ocdbt"])
def test_a_piece_that_the_server_fails_to_send_is_not_taken_for_damaged(bucket, s3_server, monkeypatch, name):
    monkeypatch.setattr(buckets, "PATIENCE", 0)
    Job(locate(bucket)).run(range(4))
    s3_server.fault = lambda method, path: "503" if path.endswith(name) and method != "DELETE" else None
    with pytest.raises(InputError, match=r"Cannot read.*503"):
        Job(locate(bucket)).run(range(4))
    s3_server.fault = lambda method, path: None
    assert Job(locate(bucket)).run(range(6)).made == [4, 5]


def test_a_second_flush_waits_for_the_first_ones_save():
    entered, saved = threading.Event(), []

    def save(fleet, numbers, models):
        if not entered.is_set():
            entered.set()
            raise InputError("The first try fails, so that a flush itself must save.")
        second.start()
        second.join(0.2)
        saved.append("first")

    saving = Saver(save, seconds=0)
    second = threading.Thread(target=lambda: (saving.flush(), saved.append("second")))
    saving.add("fleet", np.arange(2), np.zeros(2), began=0)
    saving.flush()
    second.join()
    assert saved == ["first", "second"]


def test_work_is_saved_when_it_is_due_even_if_no_more_comes():
    saved = threading.Event()
    Saver(lambda *_: saved.set(), seconds=0.01).add("fleet", np.arange(2), np.zeros(2), began=saver.time.monotonic())
    assert saved.wait(60)


def test_unsaved_models_take_bounded_memory(monkeypatch):
    monkeypatch.setattr(saver, "_PIECE_BYTES", 100)
    saved = []
    saving = Saver(lambda _, numbers, __: saved.append(numbers.tolist()), seconds=3600)
    for number in range(10):
        saving.add("fleet", np.array([number]), np.zeros((1, 40), np.uint8), began=saver.time.monotonic())
    saving.flush()
    assert saved == [[0, 1, 2], [3, 4, 5], [6, 7, 8], [9]]


def test_a_streamed_fleet_is_freed_chunk_by_chunk_without_garbage_collection(tmp_path, monkeypatch):
    def produce(members):
        return ({"kernel": np.ones((1, 2**18), np.float32)} for _ in members.number)

    def peak_megabytes(total):
        store = Checkpoints(tmp_path / f"checkpoints{total}", {}, lambda *_: None)
        tracemalloc.start()
        gc.disable()
        try:
            write_fleet(
                tmp_path / str(total), store("fleet", make_members(np.zeros(total)), produce), total, None, "y", (), {}
            )
            store.saver.flush()
            return tracemalloc.get_traced_memory()[1] / 2**20
        finally:
            gc.enable()
            tracemalloc.stop()

    monkeypatch.setattr(saver, "_PIECE_BYTES", 2**21)
    assert 1 < peak_megabytes(60) < 30
