"""The means by which `make test` saves time change nothing that a test relies on."""

import os
import signal
import types
from pathlib import Path

import pytest

from tests.safety.desk import first_on_the_path
from tests.support import free_port, ota
from tests.support.forking import SERVER, Forked
from tests.support.ordering import for_workers
from tests.support.processes import Process


def test_a_process_that_a_signal_ends_has_its_status():
    with Process("feed", "--port", free_port()) as feed:
        assert isinstance(feed.process, Forked) == (SERVER in os.environ) and feed.process.poll() is None
        feed.process.send_signal(signal.SIGKILL)
        assert feed.wait() == -signal.SIGKILL


@pytest.mark.parametrize("variable", ["PYTHONHASHSEED", "TZ", "LC_ALL"])
def test_a_variable_that_is_read_at_the_start_gets_a_fresh_process(variable):
    with Process("--version", env=os.environ | {variable: "7"}) as command:
        assert not isinstance(command.process, Forked) and command.wait() == 0


def test_each_process_has_its_own_folder_environment_and_random_names():
    Path("sitecustomize.py").write_text(
        "import os\nfrom agent.plumbing.jitter import random_name\n"
        "print(os.getcwd(), os.environ['WORD'], random_name())"
    )
    one, other = (ota("--version", env=first_on_the_path(Path.cwd()) | {"WORD": word}).stdout.split() for word in "ab")
    assert one[:2] == [os.getcwd(), "a"] and other[1] == "b" and one[2] != other[2]


@pytest.mark.parametrize("workers", [1, 2, 3, 10])
@pytest.mark.parametrize("waiting", [0, 7, 50])
def test_the_order_for_workers_keeps_every_test(workers, waiting):
    ids = [f"tests/{'safety' if number < waiting else 'core'}/test_it.py::test_{number}" for number in range(50)]
    ordered = for_workers([types.SimpleNamespace(nodeid=each) for each in ids], workers)
    assert sorted(item.nodeid for item in ordered) == sorted(ids)
