import os
import tempfile
from pathlib import Path

import pytest
from structlog.testing import capture_logs

from tests.executor.unit.exchange import FullExchange
from tests.executor.unit.rig import Rig, Side


@pytest.fixture
def folder():
    """In memory where the system offers that, since a journal waits for the disk at every write."""
    with tempfile.TemporaryDirectory(dir="/dev/shm" if os.access("/dev/shm", os.W_OK) else None) as name:
        yield Path(name)


@pytest.fixture(params=["sell", "buy"])
def side(request):
    return Side(request.param)


@pytest.fixture
def rig(request, folder, isolated):
    """It sells, unless the test also asks for `side`. The test is then run for both sides."""
    rig = Rig(folder, request.getfixturevalue("side") if "side" in request.fixturenames else Side("sell"))
    with capture_logs() as rig.logs:
        yield rig
        rig.kill()
    rig.loop.close()


@pytest.fixture
def exchange(rig):
    """Gives the rig an exchange that tells more than the least."""
    rig.exchange = FullExchange(rig)
    rig.market(0, "-0.05")
    return rig.exchange
