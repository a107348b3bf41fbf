"""Fixtures shared by every test: the reference data, and each model, trained once."""

import logging
import os
from pathlib import Path

import pytest
from filelock import FileLock
from hypothesis import HealthCheck, settings

from berthsight.models.model_file import load_model, save_model

settings.register_profile(
    "seeded", derandomize=True, deadline=None, max_examples=40, database=None, suppress_health_check=list(HealthCheck)
)
settings.load_profile("seeded")
# Which test is the first to need a kernel must not change what it prints.
logging.getLogger("berthsight.compiling").disabled = True


@pytest.fixture(scope="session")
def data():
    folder = os.environ.get("BERTHSIGHT_DATA")
    if not folder:
        pytest.skip("needs the reference data: set BERTHSIGHT_DATA to its folder")
    return Path(folder).resolve()


@pytest.fixture(scope="session")
def trained(tmp_path_factory):
    """A function from a name and a maker of the target to its model's file.

    BERTHSIGHT_TEST_MODELS names a folder in which models are kept from one run to the next.
    """
    own = tmp_path_factory.getbasetemp()
    shared = own.parent if "PYTEST_XDIST_WORKER" in os.environ else own
    folder = Path(os.environ.get("BERTHSIGHT_TEST_MODELS") or shared / "models")
    folder.mkdir(parents=True, exist_ok=True)

    def model_path(name, make_target):
        from berthsight.training.trainer import train

        path = folder / f"{name}.model"
        with FileLock(folder / f"{name}.lock"):
            if not path.exists():
                save_model(train(make_target()), path)
        return path

    return model_path


@pytest.fixture(scope="session")
def telescope_model_path(trained):
    from berthsight.training.telescope import telescope

    return trained("telescope", telescope)


@pytest.fixture(scope="session")
def telescope_model(telescope_model_path):
    return load_model(telescope_model_path)


@pytest.fixture(scope="session")
def hubble_model_path(trained, data):
    from berthsight.cad.target_file import load_target

    return trained("hubble", lambda: load_target(data / "cad" / "hubble.glb"))


@pytest.fixture(scope="session")
def hubble_model(hubble_model_path):
    return load_model(hubble_model_path)


@pytest.fixture(scope="session")
def hinged_model(telescope_model, tmp_path_factory):
    from hinged import freed_telescope

    return freed_telescope(telescope_model, tmp_path_factory.mktemp("hinged"))
