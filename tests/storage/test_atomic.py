import os

import pytest

from jaxcpi.errors import InputError
from jaxcpi.storage.atomic import atomic_file, atomic_folder, check_new_file


def contents(folder):
    return {path.relative_to(folder).as_posix(): path.is_dir() or path.read_text() for path in folder.rglob("*")}


def test_a_file_appears_only_when_it_is_whole(tmp_path):
    with atomic_file(tmp_path / "new" / "a.txt") as partial:
        partial.write_text("old")
        assert not (tmp_path / "new" / "a.txt").exists()
    with pytest.raises(KeyboardInterrupt), atomic_file(tmp_path / "new" / "a.txt") as partial:
        partial.write_text("half")
        raise KeyboardInterrupt
    assert contents(tmp_path) == {"new": True, "new/a.txt": "old"}


def test_a_file_that_appears_meanwhile_is_kept(tmp_path):
    with pytest.raises(InputError, match="already exists"), atomic_file(tmp_path / "a", replace=False) as partial:
        partial.write_text("ours")
        (tmp_path / "a").write_text("theirs")
    assert contents(tmp_path) == {"a": "theirs"}


def test_a_path_that_cannot_be_written_gets_a_message(tmp_path):
    (tmp_path / "file").write_text("")
    with pytest.raises(InputError, match="Cannot write"):
        check_new_file(tmp_path / "file" / "a")
    with pytest.raises(InputError, match="Cannot write"), atomic_file(tmp_path / "file" / "a"):
        pass


def test_a_folder_replaces_only_an_earlier_result(tmp_path):
    for name in "ab":
        with atomic_folder(tmp_path / "out", ("a", "b")) as partial:
            (partial / name).write_text(name)
    assert contents(tmp_path) == {"out": True, "out/b": "b"}
    with pytest.raises(InputError, match="other files, such as b"), atomic_folder(tmp_path / "out", ("a",)):
        pass
    assert contents(tmp_path) == {"out": True, "out/b": "b"}


def test_the_earlier_folder_comes_back_if_the_last_move_fails(tmp_path, monkeypatch):
    (tmp_path / "out").mkdir()
    (tmp_path / "out" / "a").write_text("old")
    rename = os.rename

    def failing(source, target):
        if source == partial:
            raise OSError(28, "No space left on device")
        rename(source, target)

    monkeypatch.setattr(os, "rename", failing)
    with pytest.raises(InputError, match="No space left"), atomic_folder(tmp_path / "out", ("a",)) as partial:
        (partial / "a").write_text("new")
    assert contents(tmp_path) == {"out": True, "out/a": "old"}
