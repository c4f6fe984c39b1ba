import errno
import fcntl
import os
import shutil
import threading

import numpy as np
import pytest
from safetensors.numpy import load_file

import jaxcpi
from jaxcpi import InputError
from jaxcpi.api.options import request_of
from jaxcpi.jobs import checkpoints, claim, pieces
from jaxcpi.study.session.workspace import open_workspace
from jaxcpi.trainers import network_fleets
from jaxcpi.trainers import network_shadows as shadows


@pytest.fixture
def run(loans, tiny, tmp_path):
    def shadows(data=loans, **changes):
        options = tiny | {"count": 256, "out": tmp_path / "out", "progress": lambda text, *_: shadows.told.append(text)}
        return jaxcpi.shadows(data, **options | changes)

    shadows.told = []
    return shadows


@pytest.fixture
def trained(monkeypatch):
    """The numbers of the models that get trained."""
    numbers, stream = [], shadows.stream_trained

    def watched(job, members, *rest):
        numbers.extend(members.number.tolist())
        return stream(job, members, *rest)

    for module in (shadows, network_fleets):
        monkeypatch.setattr(module, "stream_trained", watched)
    return numbers


def weights(folder):
    return load_file(folder / "weights.safetensors")


def test_a_larger_count_trains_only_the_new_models_and_a_short_job_writes_no_piece(run, trained, tmp_path, monkeypatch):
    monkeypatch.setenv("JAXCPI_CHECKPOINT_SECONDS", "3600")
    monkeypatch.setattr(checkpoints, "write_piece", None)
    seed = run(count=300, seed=None)["seed"]
    assert run(count=256, seed=None)["seed"] == seed
    assert run(count=400, seed=None)["seed"] == seed
    assert trained == list(range(400))
    assert "Found 300 of 400 models in the checkpoints of shadows." in run.told
    (piece,) = (tmp_path / "out").glob(".jaxcpi/checkpoints/*/*")
    assert (piece / "weights.safetensors").samefile(tmp_path / "out" / "weights.safetensors")
    assert (tmp_path / "out" / ".jaxcpi").stat().st_mode & 0o077 == 0
    run(count=400, seed=seed, out=tmp_path / "unbroken")
    np.testing.assert_equal(weights(tmp_path / "out"), weights(tmp_path / "unbroken"))


def test_without_hard_links_the_pieces_are_kept(run, trained, monkeypatch):
    def refuse(*paths):
        raise OSError(95, "Operation not supported")

    monkeypatch.setattr(pieces.os, "link", refuse)
    run()
    run(count=300)
    assert trained == list(range(300))


def refuse(code):
    def refusing(*_):
        raise OSError(code, os.strerror(code))

    return refusing


def test_a_mounted_bucket_needs_no_renamed_folder_no_link_and_no_lock(run, trained, loans, tiny, tmp_path, monkeypatch):
    for name in ("rename", "replace"):
        move = getattr(os, name)
        monkeypatch.setattr(
            os, name, lambda a, b, move=move: (refuse(errno.EMFILE) if os.path.isdir(a) else move)(a, b)
        )
    monkeypatch.setattr(os, "link", refuse(errno.ENOSYS))
    monkeypatch.setattr(fcntl, "flock", refuse(errno.ENOSYS))
    run()
    run(count=300)
    assert trained == list(range(300))
    jaxcpi.protect(loans, **tiny, defense="equalize", out=tmp_path / "protected")
    assert jaxcpi.predict(tmp_path / "protected" / "share", loans[:3]).shape == (3, 2)
    assert not list(tmp_path.rglob(".jaxcpi-partial-*"))


def test_storage_that_cannot_do_the_job_is_refused_before_any_training(run, trained, monkeypatch):
    monkeypatch.setattr(os, "replace", refuse(errno.ENOSYS))
    with pytest.raises(InputError, match=r"Cannot write .*out: Function not implemented"):
        run()
    assert trained == []


def test_a_fleet_that_the_disk_cannot_hold_is_refused_at_its_first_chunk(run, monkeypatch):
    usage = shutil.disk_usage(".")
    monkeypatch.setattr(shutil, "disk_usage", lambda path: usage._replace(free=1000))
    with pytest.raises(InputError, match=r"The fleet takes .* GB free"):
        run()


def test_a_job_whose_claim_was_taken_over_publishes_nothing(run, tmp_path):
    def lose_claim(stage, done, total):
        for path in tmp_path.glob("out/.jaxcpi/claims/*.claim"):
            path.unlink()

    with pytest.raises(InputError, match="Another job took"):
        run(progress=lose_claim)
    assert os.listdir(tmp_path / "out") == [".jaxcpi"]
    assert (tmp_path / "out" / ".jaxcpi" / "job.json").exists()


def test_another_job_is_refused_with_the_difference_named(run, loans, tmp_path):
    run()
    before = weights(tmp_path / "out")
    edited = loans.assign(accepts=np.roll(loans["accepts"], 1))
    for changes, named in [
        ({"seed": 5}, "--seed is 0 there and 5 here"),
        ({"epochs": 2}, "--epochs is 8 there and 2 here"),
        ({"between": (0.2, 0.8)}, "the band is .* there and 20% to 80% here"),
        ({"defense": "equalize"}, "the defense is none there and equalize.* here"),
        ({"data": edited}, "the table's contents differ"),
    ]:
        with pytest.raises(InputError, match=f"another job: {named}\\. Choose"):
            run(**changes)
    np.testing.assert_equal(weights(tmp_path / "out"), before)


def test_a_damaged_job_file_is_recovered_from_the_pieces(run, trained, tmp_path):
    run()
    (tmp_path / "out" / ".jaxcpi" / "job.json").write_text("{")
    with pytest.raises(InputError, match="--seed is 0 there"):
        run(seed=1)
    assert run(seed=None)["seed"] == 0
    assert len(trained) == 256
    assert any("job.json is damaged" in text for text in run.told)


def test_damaged_weights_are_named_and_made_again(run, tmp_path):
    run()
    before, path = weights(tmp_path / "out"), tmp_path / "out" / "weights.safetensors"
    path.write_bytes(path.read_bytes()[:-4] + bytes(4))
    run()
    assert any("is damaged" in text for text in run.told)
    np.testing.assert_equal(weights(tmp_path / "out"), before)


def test_a_second_job_cannot_enter_and_a_users_file_stops_a_job_before_it_trains(
    run, trained, loans, tiny, tmp_path, monkeypatch
):
    monkeypatch.setattr(claim, "RENEW_SECONDS", 0.05)
    options = {name: value for name, value in tiny.items() if name not in ("label", "secret")} | {
        "out": tmp_path / "out"
    }
    request = request_of("shadows", loans, tiny["label"], tiny["secret"], options, defense="none {}")
    with open_workspace(request, lambda experiment: None), pytest.raises(InputError, match="Another job is using"):
        run()
    (tmp_path / "out" / "models.csv").write_text("mine")
    with pytest.raises(InputError, match=r"models\.csv was not written by this job"):
        run()
    assert (tmp_path / "out" / "models.csv").read_text() == "mine"
    assert trained == []


def test_a_command_that_was_refused_does_not_tie_up_the_folder(run):
    with pytest.raises(InputError, match="answers"):
        run(defense=jaxcpi.Defense(answers=lambda key, answers: answers))
    assert run()["count"] == 256


def test_a_defense_that_cannot_be_identified_is_never_resumed(run):
    lock = threading.Lock()

    def defense(key, arena):
        with lock:
            return jaxcpi.Defense()

    run(defense=defense)
    assert any("No checkpoints are kept" in text for text in run.told)
    with pytest.raises(InputError, match="cannot be compared"):
        run(defense=defense)


def test_an_audit_that_is_stopped_carries_on_and_trains_no_model_twice(loans, tiny, trained, tmp_path):
    def stop(stage, done, total):
        if stage.startswith("Fitting attacks"):
            raise KeyboardInterrupt

    for _ in range(2):
        with pytest.raises(KeyboardInterrupt):
            jaxcpi.audit(loans, **tiny, out=tmp_path, progress=stop)
        assert len(trained) == tiny["victims"]
