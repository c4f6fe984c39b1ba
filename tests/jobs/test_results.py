import os

import pytest

from jaxcpi.errors import InputError
from jaxcpi.jobs.results import publish


@pytest.fixture
def out(tmp_path):
    (tmp_path / "out").mkdir()
    return tmp_path / "out"


def finish(out, files):
    staged, told = out.parent / "staged", []
    for name, text in files.items():
        (staged / name).parent.mkdir(parents=True, exist_ok=True)
        (staged / name).write_text(text)
    publish(staged, out, out.parent / "ledger.json", lambda text, *_: told.append(text))
    return told


def contents(out):
    return {path.relative_to(out).as_posix(): path.read_text() for path in out.rglob("*") if path.is_file()}


def test_a_later_run_replaces_its_own_results_and_leaves_other_files(out):
    finish(out, {"report.json": "1", "share/card": "1"})
    (out / "notes.txt").write_text("mine")
    assert finish(out, {"report.json": "2"}) == []
    assert contents(out) == {"report.json": "2", "notes.txt": "mine"}
    assert not (out / "share").exists()


def test_a_users_file_under_a_results_name_is_refused(out):
    (out / "report.json").write_text("mine")
    with pytest.raises(InputError, match=r"report\.json was not written by this job"):
        finish(out, {"report.json": "1", "report.html": "1"})
    assert contents(out) == {"report.json": "mine"}


def test_an_edited_result_is_kept_outside_the_share_folder(out):
    finish(out, {"share/card": "1"})
    (out / "share" / "card").write_text("edited")
    assert "changed-1-card" in finish(out, {"share/card": "2"})[0]
    assert contents(out) == {"share/card": "2", "changed-1-card": "edited"}


@pytest.mark.parametrize("moves", [0, 1, 2])
def test_a_stop_between_the_moves_leaves_no_mixed_fleet_and_nothing_in_the_way(out, monkeypatch, moves):
    names, rename, done = ("encoder.json", "models.csv", "weights.safetensors"), os.rename, []
    finish(out, dict.fromkeys(names, "1"))

    def stopping(*paths):
        if len(done) == moves:
            raise KeyboardInterrupt
        done.append(rename(*paths))

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(os, "rename", stopping)
        finish(out, dict.fromkeys(names, "2"))
    assert not (out / "weights.safetensors").exists()
    assert finish(out, dict.fromkeys(names, "3")) == []
    assert contents(out) == dict.fromkeys(names, "3")
