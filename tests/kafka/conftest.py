import os

import pytest

from tests.kafka.clients import LIBRARIES


@pytest.fixture(autouse=True)
def _no_settings_from_outside(monkeypatch):
    for variable in [name for name in os.environ if name.startswith("STREAMSPEC_KAFKA_")]:
        monkeypatch.delenv(variable)


@pytest.fixture(params=LIBRARIES)
def library(request, monkeypatch):
    """Runs a test once with each library that a source can fetch with."""
    monkeypatch.setenv("STREAMSPEC_KAFKA_CLIENT", request.param)
    return request.param
