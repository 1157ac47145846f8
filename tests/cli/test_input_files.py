"""Whatever a path names, each reader of a file gives its content or a quick, clear error."""

import contextlib
import os
import random
import resource
import socket
import subprocess
import threading
from pathlib import Path

import pytest

from agent.config import load_config
from agent.config.notify import NotifySettings
from agent.core.errors import InputError, OtaError
from agent.core.terms import StrategyTerms
from agent.journal.store import SqliteJournal
from agent.mqtt.settings import MqttSettings, read_secret
from agent.notify.addresses import services
from agent.plumbing import files
from agent.plumbing.notices import shown_by
from agent.runtime.paces import own_pace
from agent.tables.deposits import read_deposits
from replay.read import read_history
from tests.support import OTA, ota

TLS = "mqtts://127.0.0.1:9"
READERS = {
    "config": load_config,
    "prices": lambda path: read_history([path]),
    "deposits": read_deposits,
    "secret": lambda path: read_secret("UNSET", str(path)),
    "urls": lambda path: services(NotifySettings(urls_file=str(path))),
    "ca_file": lambda path: MqttSettings(url=TLS, ca_file=str(path)).tls_context(),
    "cert_file": lambda path: MqttSettings(url=TLS, cert_file=str(path)).tls_context(),
    "pace": lambda path: own_pace(StrategyTerms(name="guarded", pace="Mine", pace_file=str(path))),
    "journal": lambda path: SqliteJournal(path, read_only=True),
}
PRICES = b"time,price\n2026-01-05,100\n2026-01-06,101\n"


@pytest.fixture(autouse=True)
def short_wait(monkeypatch):
    monkeypatch.setattr(files, "PIPE_WAIT_S", 0.05)


@contextlib.contextmanager
def pipe(data, *, endless=False, after=None):
    """The path of a pipe to which a thread writes `data`, once the event `after` is set."""

    def write():
        with contextlib.suppress(BrokenPipeError), open(writing, "wb") as file:
            if after:
                after.wait(30)
            while file.write(data) and endless:
                pass

    reading, writing = os.pipe()
    (thread := threading.Thread(target=write)).start()
    try:
        yield Path(f"/dev/fd/{reading}")
    finally:
        os.close(reading)
        thread.join()


@pytest.mark.parametrize("reader", READERS)
@pytest.mark.parametrize(
    ("name", "words"),
    [
        ("/dev/zero", "it is a device"),
        ("/dev/urandom", "it is a device"),
        ("folder", "it is a folder|the folder folder holds no"),
        ("socket", "it is a socket"),
        ("fifo", "it is a pipe"),
        ("loop", "levels of symbolic links"),
        pytest.param("x" * 300, "name too long", id="long"),
        ("a\0b", "no path can hold"),
    ],
)
def test_what_is_no_file_is_refused_for_what_it_is(reader, name, words):
    os.mkdir("folder")
    os.mkfifo("fifo")
    os.symlink("loop", "loop")
    with socket.socket(socket.AF_UNIX) as server:
        server.bind("socket")
        with pytest.raises(OtaError, match=words):
            READERS[reader](Path(name))


@pytest.mark.parametrize("reader", [name for name in READERS if name != "journal"])
def test_a_missing_a_huge_and_a_binary_file_and_an_endless_pipe_are_refused(reader):
    with pytest.raises(InputError, match=r"missing.*No such file"):
        READERS[reader](Path("missing"))
    with open("huge", "wb") as file:
        file.truncate(5 << 30)
    with pytest.raises(InputError, match=r"huge.*longer than the limit of \d+ [KMG]iB"):
        READERS[reader](Path("huge"))
    Path("binary").write_bytes(random.Random(1).randbytes(5000))
    with pytest.raises(InputError, match=r"binary|cannot load the pace"):
        READERS[reader](Path("binary"))
    for data in (b"y\n" * 4096, bytes(8192)):
        with (
            pipe(data, endless=True) as path,
            pytest.raises(InputError, match=r"longer than the limit|no table|it is a pipe"),
        ):
            READERS[reader](path)


def test_a_large_file_of_zeros_is_refused_by_its_beginning():
    with open("zeros.csv", "wb") as file:
        file.truncate(3 << 30)
    with pytest.raises(InputError, match="no table: it begins with binary data"):
        read_history([Path("zeros.csv")])


@pytest.mark.parametrize("data", [bytes(4096), random.Random(1).randbytes(5000)], ids=["zeros", "noise"])
def test_a_binary_config_is_called_that(data):
    Path("config.toml").write_bytes(data)
    with pytest.raises(InputError, match="is no config: it holds binary data"):
        load_config()


def test_a_journal_that_cannot_even_be_looked_for_is_not_taken_as_missing():
    Path("config.toml").write_text(f'agent.state_dir = "{"x" * 300}"')
    assert "File name too long" in ota("report", status=1).stderr


def test_a_secret_with_zero_bytes_is_refused():
    Path("key").write_bytes(bytes(64))
    with pytest.raises(InputError, match="not text"):
        read_secret("UNSET", "key")


def test_a_file_that_may_not_be_read_is_refused():
    Path("key").write_text("x")
    Path("key").chmod(0)
    with contextlib.ExitStack() as stack:
        if os.geteuid() == 0:
            os.seteuid(65534)
            stack.callback(os.seteuid, 0)
        with pytest.raises(InputError, match="Permission denied"):
            read_secret("UNSET", "key")


def test_pipes_that_end_and_the_null_device_are_read():
    import certifi

    with pipe(b'[agent]\nid = "piped"') as path:
        assert load_config(path).agent.id == "piped"
    with pipe(b"time,price\n" + b"".join(b"%d,100\n" % (1_700_000_000 + n) for n in range(100_000))) as path:
        assert len(read_history([path]).prices) == 100_000
    with pipe(b"2026-01-05,2") as path:
        assert read_deposits(path)[0].amount == 2
    with pipe(b"") as path:
        assert read_secret("UNSET", str(path)) == ""
    with pipe(Path(certifi.where()).read_bytes()) as path:
        assert READERS["ca_file"](path).get_ca_certs()
    assert load_config(Path(os.devnull)) == load_config()


def test_a_silent_pipe_is_waited_for_with_a_warning():
    warned, said = threading.Event(), []
    with shown_by(lambda text: (said.append(text), warned.set())), pipe(PRICES, after=warned) as path:
        assert list(read_history([path]).prices) == [100, 101]
    assert len(said) == 1 and "Still waiting" in said[0]


def test_a_named_pipe_is_read_when_its_writer_comes_second(monkeypatch):
    monkeypatch.setattr(files, "PIPE_WAIT_S", 30)
    os.mkfifo("fifo")
    threading.Timer(0.05, Path("fifo").write_bytes, [PRICES]).start()
    assert list(read_history([Path("fifo")]).prices) == [100, 101]


@pytest.mark.thorough
def test_a_pipe_that_outgrows_the_memory_ends_the_command_without_a_traceback():
    def limit():
        resource.setrlimit(resource.RLIMIT_DATA, (1 << 30, 1 << 30))

    with pipe(b"2026-01-05,100\n" * 100_000, endless=True) as path, path.open("rb") as stdin:
        done = subprocess.run([OTA, "inspect", "/dev/stdin"], stdin=stdin, capture_output=True, preexec_fn=limit)
    assert done.returncode == 2 and b"does not fit in memory" in done.stderr and b"Traceback" not in done.stderr
