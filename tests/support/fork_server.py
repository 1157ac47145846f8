"""A server that has the modules of `ota` loaded, and forks an `ota` process for each request.

Most of what a short process costs is its imports. A forked one is a real process all the same: it has its own id,
environment, folder and output, takes signals, and runs its exit handlers. This file runs as a script, so it imports
nothing from the tests. Its client is in forking.py.
"""

import asyncio
import atexit
import contextlib
import gc
import importlib
import io
import itertools
import json
import os
import pkgutil
import resource
import selectors
import signal
import socket
import sys
import tempfile
import threading
import traceback

# Those that the source imports only inside a function.
LIBRARIES = """
    aiohttp.web amqtt.broker amqtt.plugins.authentication ccxt.async_support ccxt.pro ctypes importlib.metadata
    matplotlib.backends.backend_agg rich.progress rich.table scipy.special structlog websockets.asyncio.client
"""
SUPERVISED = (sys.executable, "-P", "-m", "agent.supervisor")  # how each process of `ota run --execute` is started


def load():
    """It runs nothing, since a fork would lose the threads that polars starts for its first query."""
    gc.disable()
    for package in map(importlib.import_module, ("replay", "agent")):
        for module in pkgutil.walk_packages(package.__path__, f"{package.__name__}."):
            if not module.name.endswith(".__main__"):
                importlib.import_module(module.name)
    for name in LIBRARIES.split():
        importlib.import_module(name)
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
    """Gives this child the streams, folder and environment that the client asks for, and tells the client its id."""
    with connection, connection.makefile("rb") as lines:
        _, streams, _, _ = socket.recv_fds(connection, 1, 3)
        request = json.loads(lines.readline())
        for number, stream in enumerate(streams):
            os.dup2(stream, number)
            os.close(stream)
        os.chdir(request["cwd"])
        resource.setrlimit(resource.RLIMIT_NOFILE, request["open_files"])
        begin(request["command"], request["env"])
        connection.sendall(b"%d\n" % os.getpid())
    if request["sitecustomize"]:
        sys.path.insert(0, request["sitecustomize"])
        sys.modules.pop("sitecustomize", None)
        importlib.import_module("sitecustomize")


def begin(arguments, env):
    """Sets what a fresh process is given, and what it finds out or draws for itself."""
    from agent.plumbing.jitter import JITTER

    sys.argv, tempfile.tempdir = list(arguments), None
    sys.stdin, sys.stdout, sys.stderr = map(reopened, (sys.stdin, sys.stdout, sys.stderr))
    os.environ.clear()
    os.environ.update(env)
    JITTER.seed()
    gc.enable()


def reopened(old):
    """A standard stream with the same settings, since the old one remembers what kind of file it had."""
    binary = io.FileIO(old.fileno(), old.buffer.mode, closefd=False)
    if isinstance(old.buffer, io.BufferedIOBase):
        binary = type(old.buffer)(binary)
    return io.TextIOWrapper(binary, old.encoding, old.errors, "\n", old.line_buffering, old.write_through)


def run(main):
    """Calls `main` and ends as Python does, except that it does not take every module apart, which is slow."""
    try:
        status = main()
    except SystemExit as end:
        status = end.code
    except BaseException as error:  # noqa: BLE001
        traceback.print_exc()
        status = -signal.SIGINT if isinstance(error, KeyboardInterrupt) else 1
    if not isinstance(status, int | None):
        print(status, file=sys.stderr)
        status = 1
    threading._shutdown()
    atexit._run_exitfuncs()
    try:
        sys.stdout.flush()
        sys.stderr.flush()
    except OSError:
        status = 120
    if status == -signal.SIGINT:
        signal.signal(signal.SIGINT, signal.SIG_DFL)
        signal.raise_signal(signal.SIGINT)
    os._exit(status or 0)


def run_supervised(command, env):
    """Runs one of the supervisor's commands in this process, in place of an exec."""
    begin(command[len(SUPERVISED) - 1 :], env)
    run(importlib.import_module("agent.supervisor.__main__").main)


def fork_supervised_processes():
    """From now on the supervisor's processes are forks of it, and so are still its own children."""
    execve, create_subprocess_exec = os.execve, asyncio.create_subprocess_exec

    def replace(path, command, env):
        if tuple(command[: len(SUPERVISED)]) == SUPERVISED:
            run_supervised(command, env)
        execve(path, command, env)

    def start(*command, **options):
        def in_the_child():
            kept = [2, *sorted(options["pass_fds"]), os.sysconf("SC_OPEN_MAX")]
            for low, high in itertools.pairwise(kept):
                os.closerange(low + 1, high)  # among them the pipe on which the parent waits for the exec
            signal.set_wakeup_fd(-1)
            for number in signal.valid_signals():
                if callable(signal.getsignal(number)):
                    signal.signal(number, signal.SIG_DFL)
            atexit._clear()
            run_supervised(command, options["env"])

        if command[: len(SUPERVISED)] == SUPERVISED:
            options["preexec_fn"] = in_the_child
        return create_subprocess_exec(*command, **options)

    os.execve, asyncio.create_subprocess_exec = replace, start


if __name__ == "__main__":
    load()
    take_over(serve(socket.socket(fileno=int(sys.argv[1]))))
    fork_supervised_processes()
    run(importlib.import_module("agent.cli").main)
