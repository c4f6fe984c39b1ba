import os
from pathlib import Path

import jax
import pytest
from hypothesis import settings

os.environ["ORT_DISABLE_TELEMETRY"] = "1"
jax.config.update("jax_num_cpu_devices", 2)
settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=30, database=None)
settings.load_profile("seeded")


@pytest.fixture(scope="session")
def public_data():
    """The folder of public data sets. Tests that need it are skipped without it."""
    folder = os.environ.get("JAXCPI_DATA")
    if not folder or not Path(folder).is_dir():
        pytest.skip("JAXCPI_DATA is not set")
    return Path(folder).resolve()
