"""Feed, agent, paper executor and dashboard on the synthetic market, in a folder that is gone afterwards."""

import asyncio
import contextlib
import functools
import re
import shlex
import socket
import tempfile
from importlib.resources import files
from pathlib import Path

from agent.config import load_config
from agent.core.errors import InputError
from agent.plumbing.failures import listen_failure
from agent.plumbing.logs import configure_logs, tell
from agent.supervisor.child import Work
from agent.supervisor.main import Job, supervise

HOST = "127.0.0.1"
FEED_PORT, BROKER_PORT, WEB_PORT = 9000, 1884, 8080  # as they stand in demo.toml


def run_demo(web_port: int | None, seed: int) -> None:
    """Runs the demo until a stop signal."""
    configure_logs(in_background=True)
    with contextlib.ExitStack() as stack:
        ports = {
            WEB_PORT: _require_free(web_port) if web_port else _reserve(stack, WEB_PORT) or _any_port(stack),
            FEED_PORT: (feed_port := _any_port(stack)),
            BROKER_PORT: _any_port(stack),
        }
        path = Path(stack.enter_context(tempfile.TemporaryDirectory(prefix="ota-demo-"))) / "demo.toml"
        text = (files("agent") / "demo.toml").read_text("utf-8")
        path.write_text(re.sub("|".join(map(str, ports)), lambda match: str(ports[int(match[0])]), text), "utf-8")
        config = load_config(path)
        tell(
            f"A demo on made-up prices, with fills on paper. It sells 1 BTC in each horizon of {config.horizon.length},"
            " and reaches no exchange.",
            f"The dashboard will be at {config.web.url} in a few seconds.",
            f"From another terminal, try: ota status --config {shlex.quote(str(path))}",
        )
        feed = functools.partial(_feed, feed_port, seed)
        asyncio.run(supervise(Job([config], live=False, introduce=False), [("feed", feed)]))


def _feed(port: int, seed: int) -> Work:
    from replay.local_feed import serve_feed

    return functools.partial(serve_feed, port, seed)


def _require_free(port: int) -> int:
    try:
        socket.create_server((HOST, port)).close()
    except OSError as error:
        raise InputError(f"cannot listen on {HOST}:{port}: {listen_failure(error)}. Give another --port") from None
    return port


def _reserve(stack: contextlib.ExitStack, port: int) -> int | None:
    """The port if it is free. Holding the UDP port of that number keeps a second demo from choosing it too."""
    with contextlib.suppress(OSError), socket.create_server((HOST, port)) as probe:
        number: int = probe.getsockname()[1]
        stack.enter_context(socket.socket(type=socket.SOCK_DGRAM)).bind((HOST, number))
        return number
    return None


def _any_port(stack: contextlib.ExitStack) -> int:
    for _ in range(100):
        if port := _reserve(stack, 0):
            return port
    raise InputError(f"no port on {HOST} is free")
