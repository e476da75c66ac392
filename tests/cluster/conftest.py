import pytest

from tests.cluster.workers import running_cluster


@pytest.fixture(scope="package")
def _client():
    with running_cluster(2) as client:
        yield client


@pytest.fixture
def client(_client):
    _client.wait_for_workers(2)
    return _client


@pytest.fixture
def cluster(client):
    return client.scheduler.address
