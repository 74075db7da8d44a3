"""One suite for every kind of board: pytest hil_tests --boards auto --junitxml results.xml

It overwrites the boards' stored settings, and leaves them stopped.
"""

from contextlib import ExitStack

import pytest

import ssf_swarm as ssf
from ssf_swarm.fleet.stop import stop_all


def pytest_addoption(parser):
    parser.addoption("--boards", default="virtual:6", help="as `ssf run` takes it; at least 4")
    parser.addoption("--loss", type=float, help="for simulated boards")


@pytest.fixture(scope="session")
def connected(request, record_testsuite_property):
    option = request.config.getoption
    with ExitStack() as stack:
        try:
            fleet = stack.enter_context(ssf.connect(option("--boards"), loss=option("--loss")))
            fleet.require(4)
        except ssf.SwarmError as error:
            pytest.exit(str(error), returncode=1)
        record_testsuite_property("kind", fleet.kind)
        record_testsuite_property("boards", option("--boards"))
        yield fleet


@pytest.fixture
def fleet(connected):
    yield connected
    stop_all(connected)


@pytest.fixture(scope="session")
def channel(connected):
    return ssf.calibrate(connected)


@pytest.fixture(scope="session")
def plan(channel):
    """Aims far past the usual 99%, so that a failure here means a fault and not bad luck."""
    return ssf.plan(channel, target=0.9995)
