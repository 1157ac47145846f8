"""Starts `ota` as a process: forked from the server in fork_server.py if pytest was given --fork, and else fresh."""

import contextlib
import json
import os
import resource
import select
import signal
import socket
import subprocess
import sys
import tempfile
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

OTA = str(Path(sys.executable).with_name("ota"))
SERVER = "OTA_TEST_FORK_SERVER"  # a variable, so that pytest's workers share one server
# Python and the libraries read these as they load. A test that changes one of them gets a fresh process.
_READ_AT_START = ("PYTHON", "LANG", "LC_", "TZ", "HOME", "SSL_")


def _read_at_start(env):
    return {name: value for name, value in env.items() if name.startswith(_READ_AT_START)}


def _take_sitecustomize(variables):
    """Takes the first folder off PYTHONPATH and gives it, if all its code is a sitecustomize.py, which a fork runs."""
    first, _, rest = variables.get("PYTHONPATH", "").partition(os.pathsep)
    if not first or [path.name for path in Path(first).glob("*.py")] != ["sitecustomize.py"]:
        return None
    variables["PYTHONPATH"] = rest
    if not rest:
        del variables["PYTHONPATH"]
    return first


@contextlib.contextmanager
def fork_server():
    """Yields the value for the variable SERVER. Requests wait until the server has loaded its modules."""
    with tempfile.TemporaryDirectory() as folder, socket.socket(socket.AF_UNIX) as listener:
        listener.bind(address := f"{folder}/socket")
        listener.listen()
        command = [sys.executable, "-P", Path(__file__).with_name("fork_server.py"), str(listener.fileno())]
        with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.DEVNULL, pass_fds=[listener.fileno()]):
            listener.close()  # so that requests are refused if the server fails
            yield json.dumps([address, _read_at_start(os.environ)])


def start_ota(arguments, *, stdin=None, stdout, stderr, env=None, cwd=None):
    """Starts `ota`, and gives its Popen or Forked. The streams are open files."""
    command, env = [OTA, *map(str, arguments)], dict(os.environ if env is None else env)
    address, loaded_with = json.loads(os.environ.get(SERVER, "[null, null]"))
    needed = _read_at_start(env)
    sitecustomize = _take_sitecustomize(needed)
    with open(os.devnull) as nothing:
        if needed == loaded_with:
            return Forked(address, command, (stdin or nothing, stdout, stderr), env, cwd, sitecustomize)
        return subprocess.Popen(command, stdin=stdin or nothing, stdout=stdout, stderr=stderr, env=env, cwd=cwd)


def run_ota(arguments, text, env, timeout_s):
    """Runs `ota` to its end with a pipe for each stream and `text` as its input, and gives a CompletedProcess."""

    def write(end):
        with contextlib.suppress(BrokenPipeError), end:
            end.write(text)

    def read(end):
        with end:
            return end.read()

    (stdin, typed), (printed, stdout), (logged, stderr) = _pipe(), _pipe(), _pipe()
    with stdin, stdout, stderr:
        process = start_ota(arguments, stdin=stdin, stdout=stdout, stderr=stderr, env=env)
    with ThreadPoolExecutor(3) as pool:
        pool.submit(write, typed)
        output = pool.map(read, (printed, logged), timeout=timeout_s)
        try:
            out, errors = output
            return subprocess.CompletedProcess(process.args, process.wait(timeout_s), out, errors)
        finally:
            process.kill()


def _pipe():
    reading, writing = os.pipe()
    return open(reading), open(writing, "w")


class Forked:
    """A child of the fork server, with those of Popen's methods that the tests use."""

    def __init__(self, address, command, streams, env, cwd, sitecustomize):
        self.args, self.returncode = command, None
        request = {
            "command": command,
            "env": env,
            "cwd": os.path.abspath(cwd or "."),
            "sitecustomize": sitecustomize,
            "open_files": resource.getrlimit(resource.RLIMIT_NOFILE),
        }
        with socket.socket(socket.AF_UNIX) as connection:
            connection.connect(address)
            socket.send_fds(connection, [b"\n"], [stream.fileno() for stream in streams])
            connection.sendall(json.dumps(request).encode() + b"\n")
            self._answers = connection.makefile("rb", buffering=0)  # its id, and later its exit status
        self.pid = int(self._answers.readline())

    def wait(self, timeout=None):
        if self.returncode is None:
            ended = select.poll()
            ended.register(self._answers, select.POLLIN)
            if not ended.poll(None if timeout is None else timeout * 1000):
                raise subprocess.TimeoutExpired(self.args, timeout)
            with self._answers:
                self.returncode = int(self._answers.readline())
        return self.returncode

    def poll(self):
        with contextlib.suppress(subprocess.TimeoutExpired):
            return self.wait(0)
        return None

    def send_signal(self, number):
        if self.poll() is None:
            with contextlib.suppress(ProcessLookupError):
                os.kill(self.pid, number)

    def kill(self):
        self.send_signal(signal.SIGKILL)
