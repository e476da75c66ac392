import gc
import os
from pathlib import Path

import pytest

from tests.broker import NoRoute, running_broker

pytest.register_assert_rewrite("tests.faults", "tests.live.feeds")

DATA = Path(os.environ.get("STREAMSPEC_DATA", Path(__file__).parents[2] / "shared" / "data"))
NO_DATA = "the real graphs are not part of the repository; STREAMSPEC_DATA names their folder"


@pytest.fixture(scope="session")
def data():
    """The folder of real graphs and matrices, which is kept outside the repository."""
    if not DATA.is_dir():
        assert "STREAMSPEC_DATA" not in os.environ, f"STREAMSPEC_DATA names no folder: {DATA}"
        pytest.skip(NO_DATA)
    return DATA


@pytest.fixture(scope="session")
def broker():
    """A real Kafka broker. A broker that should start and does not is an error, not a skip."""
    try:
        starting = running_broker()
    except NoRoute as reason:
        pytest.skip(str(reason))
    with starting as running:
        yield running


def pytest_collection_modifyitems(items):
    """These files compile most kernels, which each process of a cluster would compile again."""
    first = "test_conformance.py", "core/test_views.py", "test_change.py", "test_statistics.py"
    items.sort(key=lambda item: not any(map(item.path.match, first)))


def pytest_collection_finish():
    gc.freeze()  # Every full collection would otherwise visit all modules and tests again.


@pytest.hookimpl(wrapper=True)
def pytest_runtest_makereport():
    report = yield
    if report.skipped and NO_DATA in str(report.longrepr):
        report.longrepr = __file__, 1, NO_DATA  # Skips from one place share a line of the summary.
    elif report.skipped and os.environ.get("CI"):
        report.outcome = "failed"
        report.longrepr = f"A skip is a failure in CI: {report.longrepr}"
    return report
