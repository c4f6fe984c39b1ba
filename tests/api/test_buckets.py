"""Jobs, data and stored fleets in a bucket on the loopback server."""

import gzip
import io
import tempfile

import jax
import numpy as np
import pandas as pd
import pytest

import jaxcpi
from jaxcpi import InputError
from jaxcpi.cli.main import main
from jaxcpi.storage import bucket as buckets
from jaxcpi.storage.address import locate
from jaxcpi.tables.npz import is_array_file, read_arrays
from jaxcpi.trainers import network_shadows as shadows


@pytest.fixture(autouse=True)
def nothing_stays_on_disk(tmp_path, monkeypatch):
    (work := tmp_path / "work").mkdir()
    monkeypatch.chdir(work)
    monkeypatch.setattr(tempfile, "tempdir", str(work))
    yield
    assert not list(work.iterdir())


@pytest.fixture
def run(loans, tiny):
    def shadows(out, data=loans, **changes):
        options = {"count": 256, "out": out, "progress": lambda text, *_: shadows.told.append(text)}
        return jaxcpi.shadows(data, **tiny | options | changes)

    shadows.told = []
    return shadows


@pytest.mark.parametrize("scheme", ["s3", "gs"])
def test_a_fleet_in_a_bucket_grows_loads_and_predicts_as_one_on_disk(run, bucket, loans, tmp_path, scheme):
    bucket = scheme + bucket[2:]
    locate(f"{bucket}/loans.csv.gz").put(gzip.compress(loans.to_csv(index=False).encode(), 1))
    for count in (256, 300):
        assert run(f"{bucket}/fleet", f"{bucket}/loans.csv.gz", count=count)["out"] == f"{bucket}/fleet"
    assert "Found 256 of 300 models in the checkpoints of shadows." in run.told
    run((tmp_path / "fleet").as_uri(), count=300)
    ours, theirs = jaxcpi.load_fleet(f"{bucket}/fleet"), jaxcpi.load_fleet(tmp_path / "fleet")
    jax.tree.map(np.testing.assert_array_equal, (ours.params(), ours.rates()), (theirs.params(), theirs.rates()))
    np.testing.assert_array_equal(*(jaxcpi.predict(f"{at}/fleet", loans[:5]) for at in (bucket, tmp_path)))
    assert locate(f"{bucket}/fleet").names() == [".jaxcpi", "encoder.json", "models.csv", "weights.safetensors"]


def test_a_slice_of_a_fleet_fetches_only_its_own_models(run, bucket, s3_server):
    run(bucket, count=1024)
    fleet, whole = jaxcpi.load_fleet(bucket), len((locate(bucket) / "weights.safetensors").read_bytes())
    s3_server.requests.clear()
    assert len(fleet[500:510].params()["layer0"]["bias"]) == 10
    assert sum(length for _, _, length in s3_server.requests) < whole / 4


def test_protect_writes_a_report_and_a_share_that_every_command_takes_from_there(bucket, loans, tiny, capsys):
    result = jaxcpi.protect(loans, **tiny, defense="equalize", out=f"{bucket}/out")
    assert jaxcpi.Result.load(f"{bucket}/out").verdict == result.verdict
    locate(f"{bucket}/rows").put(loans[:2000].to_parquet())
    assert main(["predict", f"{bucket}/out/share", f"{bucket}/rows", f"--out={bucket}/answers.npy"]) == 0
    answers = read_arrays(f"{bucket}/answers.npy")["x"]
    np.testing.assert_allclose(answers, result.model.predict_proba(loans[:2000]), atol=1e-5)
    equalize = ["equalize", f"{bucket}/rows", "--secret=arrears=yes", f"--out={bucket}/equal.csv"]
    assert (main(equalize), main(equalize)) == (0, 2)
    assert f"{bucket}/equal.csv already exists" in capsys.readouterr().err
    assert pd.read_csv(locate(f"{bucket}/equal.csv").open()).arrears.value_counts().tolist() == [600, 600]
    with pytest.raises(InputError, match=f"Did you mean {bucket}/out/share"):
        jaxcpi.predict(f"{bucket}/out", loans)
    (locate(bucket) / "out/share/weights.safetensors").put(b"cut")
    with pytest.raises(InputError, match=f"{bucket}/out/share/weights.safetensors is damaged"):
        jaxcpi.predict(f"{bucket}/out/share", loans)


def test_images_are_read_from_a_bucket_and_a_wrong_name_gets_a_hint(bucket):
    np.savez(file := io.BytesIO(), x=np.arange(8).reshape(2, 2, 2))
    locate(f"{bucket}/data/images").put(file.getvalue())
    assert is_array_file(f"{bucket}/data/images") and read_arrays(f"{bucket}/data/images")["x"].sum() == 28
    with pytest.raises(InputError, match=r"does not exist\. Did you mean 'images'"):
        jaxcpi.inspect(f"{bucket}/data/imgaes")
    with pytest.raises(InputError, match="is a folder"):
        jaxcpi.inspect(f"{bucket}/data")


@pytest.mark.parametrize(
    ("out", "refused", "message"),
    [
        ("-absent/fleet", None, "no such bucket"),
        ("/mine", None, "holds other files, such as notes.txt"),
        ("/mine/notes.txt", None, "is a file"),
        ("/fleet", "PUT", "403 Forbidden"),
        ("/fleet", "GET", "403 Forbidden"),
        ("/fleet", "POST DELETE", "403 Forbidden"),
    ],
)
def test_a_bucket_that_cannot_do_the_job_is_refused_before_any_training(
    run, bucket, s3_server, monkeypatch, out, refused, message
):
    locate(f"{bucket}/mine/notes.txt").put(b"mine")
    monkeypatch.setattr(shadows, "stream_trained", lambda *_: pytest.fail("it trained"))
    s3_server.fault = lambda method, path: "403" if method in str(refused) else None
    with pytest.raises(InputError, match=message):
        run(bucket + out)


def test_an_upload_that_fails_for_good_loses_no_model_and_an_edited_result_is_kept(run, bucket, s3_server, monkeypatch):
    monkeypatch.setattr(buckets, "PATIENCE", 0)
    s3_server.fault = lambda method, path: "500" if method == "PUT" and path.endswith("safetensors") else None
    with pytest.raises(InputError, match=r"Cannot write .* 500"):
        run(bucket)
    s3_server.fault = lambda method, path: None
    (locate(bucket) / "models.csv").put(b"edited")
    run(bucket)
    assert "Found 256 of 256 models in the checkpoints of shadows." in run.told
    assert len(jaxcpi.load_fleet(bucket).rates()) == 256
    assert (locate(bucket) / "changed-1-models.csv").read_bytes() == b"edited"
