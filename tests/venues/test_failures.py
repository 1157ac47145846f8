"""A connection that fails names its address and the likely cause."""

import asyncio
import contextlib
import errno
import socket
from pathlib import Path

import aiohttp
import pytest
from typer.testing import CliRunner

from agent.cli import build_app
from agent.core.errors import OtaError
from agent.mqtt.client import Broker, BrokerError
from agent.mqtt.settings import MqttSettings
from agent.plumbing.failures import connect_failure, origin
from agent.venues import load_venue
from agent.venues.candles import CandleError, candle_client
from agent.venues.http import in_words
from agent.venues.limits import NoLimits, fetch_limits
from agent.venues.stream import handshake
from replay.local_feed import serve_feed
from tests.support import free_port
from tests.support.processes import Process


@pytest.fixture(autouse=True)
def no_name_is_known(monkeypatch):
    look_up = socket.getaddrinfo

    def only_loopback(host, *rest, **options):
        if host != "127.0.0.1":
            raise socket.gaierror(socket.EAI_NONAME, "Name or service not known")
        return look_up(host, *rest, **options)

    monkeypatch.setattr(socket, "getaddrinfo", only_loopback)
    monkeypatch.setattr(aiohttp.connector, "DefaultResolver", aiohttp.ThreadedResolver)


async def broker(host, secure=""):
    async with Broker(MqttSettings(url=f"mqtt{secure}://{host}"))():
        pass


async def feed(host, secure=""):
    await handshake(f"ws{secure}://me:hunter2@{host}/path?key=hunter2", lambda date: None)


async def candles(host, secure=""):
    async with candle_client(load_venue("binance", "BTC/USDT"), f"http{secure}://{host}", 1) as client:
        await client.page(60, 0, 60)


async def limits(host, secure=""):
    await fetch_limits("binance", "BTC/USDT", f"http{secure}://{host}")


CLIENTS = pytest.mark.parametrize("client", [broker, feed, candles, limits])


async def failure(attempt):
    with pytest.raises((BrokerError, CandleError, NoLimits, OSError)) as error:
        await attempt
    message = in_words(error.value, 400)
    assert "Errno" not in message and "hunter2" not in message and "_ssl.c" not in message
    return message


@CLIENTS
async def test_a_refused_connection(client):
    message = await failure(client(host := f"127.0.0.1:{free_port()}"))
    assert message.count(host) == 1 and "refused, so nothing listens on that port" in message


def test_fetch_takes_flags_as_people_type_them_and_names_a_source_that_refuses():
    url = f"http://127.0.0.1:{free_port()}"
    flags = ["--source", "Binance", "--symbol", "btc-usdt", "--bar", "5 minutes", "--start", "1 Jan 2024", "--url", url]
    done = CliRunner().invoke(build_app(), ["fetch", *flags, "--end", "2024/01/02"])
    assert f"cannot reach binance at {url}: the connection was refused" in str(done.exception)
    assert [path.stem for path in Path().rglob("*.pages-1")] == ["binance-BTC-USDT-5m-2024-01-01-2024-01-02"]


@CLIENTS
async def test_an_unknown_host(client):
    message = await failure(client("nowhere.invalid:1"))
    assert "nowhere.invalid:1" in message and "cannot be looked up" in message


@CLIENTS
async def test_tls_on_a_port_without_it(client):
    async def answer(reader, writer):
        with contextlib.suppress(ConnectionError), contextlib.closing(writer):
            await reader.read(4096)
            writer.write(b"HTTP/1.1 400 Bad Request\r\n\r\n")
            await reader.read()

    with contextlib.closing(await asyncio.start_server(answer, "127.0.0.1", 0)) as server:
        message = await failure(client(host := f"127.0.0.1:{server.sockets[0].getsockname()[1]}", "s"))
    assert host in message and "may not speak TLS" in message


@pytest.mark.parametrize("scheme", ["http", "socks5h"])
@pytest.mark.parametrize("client", [feed, candles])
async def test_a_proxy_that_refuses_is_blamed_in_place_of_the_exchange(client, scheme, monkeypatch):
    proxy = f"127.0.0.1:{free_port()}"
    monkeypatch.setenv("ALL_PROXY", f"{scheme}://me:hunter2@{proxy}")
    assert f"the proxy at {scheme}://{proxy} refused" in await failure(client("exchange.invalid", "s"))


@pytest.mark.parametrize(
    ("error", "cause"),
    [
        (TimeoutError(), "no answer in time"),
        (OSError(errno.ENETUNREACH, "Network is unreachable"), "is this machine online?"),
        (ConnectionResetError(), "cut the connection"),
        (OSError(f"Multiple exceptions: [Errno {errno.EADDRNOTAVAIL}] a, [Errno {errno.ECONNREFUSED}] b"), "refused"),
    ],
)
def test_other_usual_errors(error, cause):
    assert cause in connect_failure(error, "wss://exchange.invalid")


def test_an_address_is_shown_without_its_secrets():
    urls = ["wss://me:pw@host:1/key?key", "wss://host?key", "ws://me:p/w@host", "ws://[::1]:9/key"]
    assert list(map(origin, urls)) == ["wss://host:1", "wss://host", "ws://me", "ws://[::1]:9"]


async def test_ota_feed_explains_itself_to_whoever_is_no_websocket():
    port = free_port()

    async def ask(*parts):
        reader, writer = await asyncio.open_connection("127.0.0.1", port)
        with contextlib.closing(writer):
            for part in parts:
                writer.write(part)
                await asyncio.sleep(0.01)
            writer.write_eof()
            return await reader.read()

    with Process("feed", "--port", port) as server:
        server.logged("SYNTHETIC")
        for request in (
            [b"GE", b"T / HTTP/1.1\r\nHost: x\r\n", b"\r\n"],
            [b"GET / HTTP/1.0\n\n"],
            [b"POST / HTTP/1.1\r\nContent-Length: 200000\r\n\r\n", bytes(200_000)],
            [b"GET /" + b"a" * 20_000],
            [b"\x16\x03\x01\xff garbage"],
        ):
            answer = await ask(*request)
            assert answer.startswith(b"HTTP/1.1 426") and f'ws_url = "ws://127.0.0.1:{port}"'.encode() in answer
        assert (await ask(b"HEAD / HTTP/1.1\r\n\r\n")).endswith(b"\r\n\r\n")
        assert await ask() == b""
        assert (await ask(b"GET / HTTP/1.1\r\nUpgrade: websocket\r\n\r\n")).startswith(b"HTTP/1.1 4")
        async with await handshake(f"ws://127.0.0.1:{port}", lambda date: None) as client:
            await client.send("{}")
            assert "200" in await client.recv() and "btcusd" in await client.recv()
        with pytest.raises(OtaError, match=f"127.0.0.1:{port}: the port is in use"):
            await serve_feed(port, 0)
    assert len(server.log.splitlines()) == 1
