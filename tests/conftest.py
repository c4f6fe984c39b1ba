import os
import uuid
from pathlib import Path

import jax
import numpy as np
import pytest
from hypothesis import settings

from benchmarks.s3_server import serving, without_clouds
from jaxcpi.data.synthetic import loan_book

os.environ["ORT_DISABLE_TELEMETRY"] = "1"
jax.config.update("jax_num_cpu_devices", 2)
# Compiling is most of the tests' time, so workers and the commands that they start share one cache.
_CACHE = os.environ.setdefault("JAX_COMPILATION_CACHE_DIR", str(Path(__file__).parents[1] / ".pytest_cache" / "jax"))
os.environ["JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS"] = "0"
jax.config.update("jax_compilation_cache_dir", _CACHE)
jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=30, database=None)
settings.load_profile("seeded")


@pytest.fixture(scope="session")
def public_data():
    """The folder of public data sets. Tests that need it are skipped without it."""
    folder = os.environ.get("JAXCPI_DATA")
    if not folder or not Path(folder).is_dir():
        pytest.skip("JAXCPI_DATA is not set")
    return Path(folder).resolve()


@pytest.fixture(scope="session")
def loans():
    """A synthetic table with a strong leak. Do not change it in place."""
    return loan_book(np.random.default_rng(0), 12_000, effect=2.0)


@pytest.fixture(scope="session")
def tiny():
    """The options of a small audit of ``loans``. Tests that keep its sizes share their compiled programs."""
    sizes = {"rows": 512, "epochs": 8, "hidden": (8,), "learning_rate": 0.01, "shadows": 128, "selection": 64}
    return {"label": "accepts", "secret": "arrears=yes", "seed": 0, "quick": True, "victims": 256, **sizes}


@pytest.fixture(scope="session")
def tiny_flags(tiny):
    """The same, for the command line."""
    values = {name: value[0] if name == "hidden" else value for name, value in tiny.items() if name != "quick"}
    return ["--quick", *(f"--{name.replace('_', '-')}={value}" for name, value in values.items())]


@pytest.fixture(scope="session")
def s3_server():
    with serving() as server:
        yield server


@pytest.fixture
def bucket(s3_server, monkeypatch, tmp_path_factory):
    """The address of a new bucket on the loopback server, which is all that the environment leads to."""
    for name in os.environ.keys() - without_clouds(os.environ).keys():
        monkeypatch.delenv(name)
    for name, value in (s3_server.environment | {"HOME": str(tmp_path_factory.mktemp("home"))}).items():
        monkeypatch.setenv(name, value)
    monkeypatch.setattr(s3_server, "fault", s3_server.fault)
    s3_server.requests.clear()
    name = f"test{uuid.uuid4().hex}"
    yield s3_server.make_bucket(name)
    assert not [path for _, path, _ in s3_server.requests if path.startswith(("/latest", "/computeMetadata"))]
