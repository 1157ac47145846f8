"""Proxies and TLS roots. `exchange.invalid` is a name that only the proxies here can look up."""

import asyncio
import contextlib
import socket
import ssl

import certifi
import pytest
import trustme
from aiohttp import web

from agent.plumbing import network
from agent.plumbing.network import proxy_for, tls_context
from agent.venues import load_venue
from agent.venues.candles import CandleError, candle_client, http_date
from tests.support import free_port
from tests.support.quiet import following, soon
from tests.support.venue import FakeVenue

HOST = "exchange.invalid"


@pytest.fixture(autouse=True)
def no_lookups(monkeypatch):
    look_up = socket.getaddrinfo

    def only_loopback(host, *rest, **options):
        assert host == "127.0.0.1", f"{host} was looked up, and not left to the proxy"
        return look_up(host, *rest, **options)

    monkeypatch.setattr(socket, "getaddrinfo", only_loopback)


@pytest.fixture
async def secure_venue():
    """Its certificate is from an authority whose own is in ca.pem."""
    authority, context = trustme.CA(), ssl.create_default_context(ssl.Purpose.CLIENT_AUTH)
    authority.issue_cert(HOST, "127.0.0.1").configure_cert(context)
    authority.cert_pem.write_to_path("ca.pem")
    network._tls_context.cache_clear()
    with FakeVenue("binance") as venue:
        venue.price, venue.tls_port = 100, free_port()
        venue.call(web.TCPSite(venue._runner, "127.0.0.1", venue.tls_port, ssl_context=context).start())
        yield venue
    network._tls_context.cache_clear()


@contextlib.asynccontextmanager
async def proxy_to(port):
    """Speaks SOCKS 5 and HTTP's CONNECT, and joins every client to `port`. Gives its address and the hosts named."""
    hosts = []

    async def pipe(reader, writer):
        with contextlib.suppress(ConnectionError), contextlib.closing(writer):
            while data := await reader.read(65536):
                writer.write(data)

    async def serve(reader, writer):
        if (await reader.readexactly(1)) == b"\x05":
            await reader.readexactly((await reader.readexactly(1))[0])
            writer.write(b"\x05\x00")
            length = (await reader.readexactly(5))[4]
            hosts.append((await reader.readexactly(length + 2))[:-2].decode())
            writer.write(b"\x05\x00\x00\x01" + bytes(6))
        else:
            hosts.append((await reader.readuntil(b"\r\n\r\n")).split()[1].split(b":")[0].decode())
            writer.write(b"HTTP/1.1 200 OK\r\n\r\n")
        far_reader, far_writer = await asyncio.open_connection("127.0.0.1", port)
        await asyncio.gather(pipe(reader, far_writer), pipe(far_reader, writer))

    with contextlib.closing(await asyncio.start_server(serve, "127.0.0.1", 0)) as server:
        yield f"127.0.0.1:{server.sockets[0].getsockname()[1]}", hosts


async def bars_and_first_word(address):
    async with candle_client(load_venue("binance", "BTC/USD"), f"https://{address}", 1) as client:
        bars = await client.page(60, 0, 60)
    return len(bars), await first_word(address)


async def first_word(address):
    async with following("binance", "BTC/USD", f"wss://{address}") as ears:
        await soon(lambda: ears.bids or ears.losses)
    return ears.bids[0] if ears.bids else str(ears.losses[0])


@pytest.mark.parametrize(
    ("variable", "scheme"), [("HTTPS_PROXY", "http"), ("HTTPS_PROXY", "socks5h"), ("ALL_PROXY", "socks5h")]
)
async def test_the_socket_the_candles_and_the_time_go_through_the_proxy(secure_venue, monkeypatch, variable, scheme):
    async with proxy_to(secure_venue.tls_port) as (address, hosts):
        monkeypatch.setenv(variable, f"{scheme}://{address}")
        monkeypatch.setenv("SSL_CERT_FILE", "ca.pem")
        assert await bars_and_first_word(HOST) == (2, 100) and await http_date(f"https://{HOST}")
    assert len(hosts) >= 3 and set(hosts) == {HOST}


@pytest.mark.parametrize("proxy", ["socks5h://me:secret@127.0.0.1:{port}", "ftp://me:secret@127.0.0.1:{port}"])
async def test_a_proxy_that_is_down_or_of_no_known_kind_is_named_without_its_password(monkeypatch, proxy):
    monkeypatch.setenv("HTTPS_PROXY", proxy.format(port=free_port()))
    with pytest.raises(CandleError) as failure:
        await bars_and_first_word(HOST)
    for message in (str(failure.value), await first_word(HOST)):
        assert "proxy" in message and "secret" not in message


def test_loopback_and_the_hosts_in_no_proxy_are_reached_directly(monkeypatch):
    monkeypatch.setenv("ALL_PROXY", "socks://127.0.0.1:1080")
    monkeypatch.setenv("NO_PROXY", "near.invalid")
    urls = ["wss://far.invalid", "https://api.near.invalid:8443/a", "http://localhost:1", "ws://[::1]:1"]
    assert [proxy_for(url) for url in urls] == ["socks5h://127.0.0.1:1080", None, None, None]


async def test_a_python_without_roots_uses_those_of_certifi(secure_venue, monkeypatch):
    address = f"127.0.0.1:{secure_venue.tls_port}"
    monkeypatch.setenv("SSL_CERT_DIR", "nowhere")
    monkeypatch.setenv("SSL_CERT_FILE", "nowhere")
    assert not ssl.create_default_context().get_ca_certs() and tls_context().get_ca_certs()
    assert "CERTIFICATE_VERIFY_FAILED" in await first_word(address)
    monkeypatch.setattr(certifi, "where", lambda: "ca.pem")
    network._tls_context.cache_clear()
    assert await bars_and_first_word(address) == (2, 100)
