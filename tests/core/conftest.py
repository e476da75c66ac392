import pytest

from streamspec import _plugins


@pytest.fixture
def install(monkeypatch):
    """Adds operators for one test, as entry points would."""

    def add(**operators):
        for name, operator in operators.items():
            monkeypatch.setitem(_plugins.operators(), name, operator)

    return add
