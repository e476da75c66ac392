import pytest

from tests.broker import NoRoute, running_broker


@pytest.fixture(scope="session")
def broker():
    """A real Kafka broker. A broker that should start and does not is an error, not a skip."""
    try:
        starting = running_broker()
    except NoRoute as reason:
        pytest.skip(str(reason))
    with starting as running:
        yield running
