"""A server that has the modules of `ota` loaded, and forks an `ota` process for each request.

Most of what a short process costs is its imports. A forked one is a real process all the same: it has its own id,
environment, folder and output, takes signals, and runs its exit handlers. This file runs as a script, so it imports
nothing from the tests. Its client is in forking.py.
"""

import atexit
import contextlib
import gc
import importlib
import io
import json
import os
import pkgutil
import resource
import selectors
import signal
import socket
import sys
import tempfile

# Those that the source imports only inside a function.
LIBRARIES = """
    aiohttp.web amqtt.broker amqtt.plugins.authentication ccxt.async_support ctypes importlib.metadata
    matplotlib.backends.backend_agg rich.progress rich.table scipy.special structlog websockets.asyncio.client
"""


def load():
    sys.modules["polars"] = None  # it starts threads as it loads, which a fork would lose, so each child loads its own
    for package in map(importlib.import_module, ("agent", "replay")):
        for module in pkgutil.walk_packages(package.__path__, f"{package.__name__}."):
            with contextlib.suppress(ImportError):
                importlib.import_module(module.name)
    for name in LIBRARIES.split():
        importlib.import_module(name)
    del sys.modules["polars"]
    gc.freeze()  # or each child's first collection would copy all of the server's memory


def serve(listener):
    """Returns only in a child, with its connection. It ends when standard input does, and kills its children then."""
    children, (woken, wake) = {}, socket.socketpair()
    wake.setblocking(False)
    signal.set_wakeup_fd(wake.fileno(), warn_on_full_buffer=False)
    signal.signal(signal.SIGCHLD, lambda *_: None)
    with selectors.PollSelector() as selector, listener, woken, wake:
        for source in (listener, woken, sys.stdin):
            selector.register(source, selectors.EVENT_READ)
        while sys.stdin not in (ready := [key.fileobj for key, _ in selector.select()]):
            if woken in ready:
                woken.recv(4096)
                report_ends(children)
            if listener in ready:
                connection, _ = listener.accept()
                if pid := os.fork():
                    children[pid] = connection
                    continue
                signal.set_wakeup_fd(-1)
                signal.signal(signal.SIGCHLD, signal.SIG_DFL)
                for other in children.values():
                    other.close()
                return connection
    for pid in children:
        os.kill(pid, signal.SIGKILL)
    os._exit(0)


def report_ends(children):
    while children and (ended := os.waitpid(-1, os.WNOHANG))[0]:
        pid, status = ended
        with children.pop(pid) as connection, contextlib.suppress(OSError):
            connection.sendall(b"%d\n" % os.waitstatus_to_exitcode(status))


def take_over(connection):
    """Gives this child what a fresh process would have inherited or drawn for itself, and tells the client its id."""
    from agent.plumbing.jitter import JITTER

    with connection, connection.makefile("rb") as lines:
        _, streams, _, _ = socket.recv_fds(connection, 1, 3)
        request = json.loads(lines.readline())
        for number, stream in enumerate(streams):
            os.dup2(stream, number)
            os.close(stream)
        sys.stdin, sys.stdout, sys.stderr = map(reopened, (sys.stdin, sys.stdout, sys.stderr))
        os.chdir(request["cwd"])
        os.environ.clear()
        os.environ.update(request["env"])
        resource.setrlimit(resource.RLIMIT_NOFILE, request["open_files"])
        sys.argv, tempfile.tempdir = request["command"], None
        JITTER.seed()
        connection.sendall(b"%d\n" % os.getpid())


def reopened(old):
    """A standard stream with the same settings, since the old one remembers what kind of file it had."""
    binary = io.FileIO(old.fileno(), old.mode, closefd=False)
    if isinstance(old.buffer, io.BufferedIOBase):
        binary = type(old.buffer)(binary)
    return io.TextIOWrapper(binary, old.encoding, old.errors, "\n", old.line_buffering, old.write_through)


def skip_teardown(statuses):
    """The last exit handler. Python would go on to take apart every module, which takes longer than most commands."""
    for status in statuses:
        sys.stdout.flush()
        sys.stderr.flush()
        os._exit(status)


def main():
    atexit.register(skip_teardown, statuses := [])
    load()
    take_over(serve(socket.socket(fileno=int(sys.argv[1]))))
    try:
        sys.exit(importlib.import_module("agent.cli").main())
    except SystemExit as end:
        if isinstance(status := end.code or 0, int):
            statuses.append(status)
        raise


if __name__ == "__main__":
    main()
