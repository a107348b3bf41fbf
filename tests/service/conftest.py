import pytest
from served import PATIENCE_S, render_approach

from berthsight import Client
from berthsight.service.server.server import Server


@pytest.fixture(scope="session")
def frames(telescope_model):
    return render_approach(telescope_model, 14)


@pytest.fixture(scope="session")
def server(telescope_model):
    with Server([telescope_model], metrics="127.0.0.1:0") as running:
        yield running


@pytest.fixture
def client(server):
    return Client(server.address, timeout_s=PATIENCE_S)
