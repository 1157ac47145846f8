"""URLs as people paste them, and services that need more than one request. Every server is on loopback."""

import asyncio
import base64
import contextlib
import json
from pathlib import Path

import pytest
from aiohttp import web

from agent.check.messages import check_heartbeat, check_messages
from agent.notify import delivery
from agent.notify.addresses import Service, heartbeat_url, services
from agent.notify.worker import advice_for
from agent.notify.worker_client import BadUrl, worker_for
from tests.notify.test_delivery import eventually, post
from tests.support import config
from tests.support.phone import TOKEN, Phone
from tests.support.venue import LoopbackServer
from tests.venues.test_network import proxy_to

URL = "https://host.invalid/a_b?c=d&e=f"
BOT = f"123456789:{TOKEN}{'a' * 24}"


def urls_in(text):
    Path("urls").write_text(text, "utf-8")
    return [service.url for service in services(config('notify.urls_file = "urls"').notify)]


@pytest.mark.parametrize(
    "pasted",
    [
        f"\u201c{URL}\u201d",
        f"`{URL}`",
        f"<{URL}>",
        f"[{URL}]({URL})",
        f'["{URL}"]',
        f"- {URL}",
        f"export OTA_NOTIFY='{URL}'",
        f'OTA_HEARTBEAT = "{URL}";',
        f"{URL}  # my phone",
        f"\u00a0\u200b{URL}\u200e",
        URL.replace("&", "&amp;"),
        r"https://host.invalid/a_b\?c\=d\&e\=f",
        URL.replace("/", r"\/"),
    ],
)
def test_what_was_copied_with_a_url_is_left_out(pasted):
    assert urls_in(pasted) == [URL]
    assert heartbeat_url(config('notify.heartbeat_file = "urls"').notify).url == URL


@pytest.mark.parametrize(
    "url", ["json://[::1]", "json://a/b?pass=c]", "json://a/b?pass=(c)>", r"json://a:b\c@d", "json://a/b?to=c;d"]
)
def test_a_url_that_is_right_stays_as_it_is(url):
    assert urls_in(url) == [url]


@pytest.mark.parametrize(
    ("pasted", "urls"),
    [
        ("json://a;json://b; json://c", ["json://a", "json://b", "json://c"]),
        ('"json://a","json://b"', ["json://a", "json://b"]),
        ("json://a:80 json://b:c d@e", ["json://a:80", "json://b:c%20d@e"]),
        ("json://a?pass=b c 'json://d?from=My Name <e@f>'", ["json://a?pass=b%20c", "json://d?from=My%20Name%20<e@f>"]),
        ("ntfy://a/topic phone", ["ntfy://a/topic", "phone"]),  # joined, it would be a second topic, open to all
    ],
)
def test_where_one_url_ends_and_the_next_begins(pasted, urls):
    assert urls_in(pasted) == urls


@contextlib.asynccontextmanager
async def mail_server():
    """Yields the port of a server that refuses each login, and the passwords that it has been given."""
    passwords = []

    async def serve(reader, writer):
        with contextlib.suppress(ConnectionError), contextlib.closing(writer):
            writer.write(b"220 hello\r\n")
            async for line in reader:
                if line.startswith(b"AUTH PLAIN"):
                    passwords.append(base64.b64decode(line.split()[2]).split(b"\0")[2].decode())
                writer.write(b"250-hello\r\n250 AUTH PLAIN\r\n" if line.lower().startswith(b"ehlo") else b"535 no\r\n")

    with contextlib.closing(await asyncio.start_server(serve, "127.0.0.1", 0)) as server:
        yield server.sockets[0].getsockname()[1], passwords


@pytest.mark.parametrize("form", ["{host}&user=a&pass=aaaa bbbb cccc", "a:aaaa\u00a0bbbb cccc@{host}"])
async def test_a_mail_password_in_groups_reaches_the_server_whole(monkeypatch, form):
    async with mail_server() as (port, passwords):
        host = f"127.0.0.1:{port}?smtp=127.0.0.1&from=a@example.org&to=b@example.org"
        monkeypatch.setenv("OTA_NOTIFY", f"mailto://{form.format(host=host)}")
        (finding,) = await check_messages(config())
    assert set(passwords) == {"aaaa bbbb cccc"} and "aaaa" not in finding.message
    assert finding.message.count("No message") == 1 and "it refused the login" in finding.message


@pytest.mark.parametrize(
    ("pasted", "advice"),
    [
        (f"tgram://{BOT}", "names no chat"),
        (f"https://api.telegram.org/bot{BOT}/sendMessage?chat_id=1", "tgram://BOT_TOKEN/CHAT_ID"),
        (f"smtp://me:{TOKEN}@host.invalid", "mailtos://"),
        (f"https://host.invalid/{TOKEN}", "ntfys://"),
        (f"json://me:{TOKEN}/x@host.invalid", "%2F"),
    ],
    ids=range(5),
)
async def test_a_url_that_cannot_work_is_refused_with_what_to_write(pasted, advice):
    with pytest.raises(BadUrl, match=advice) as refusal:
        async with worker_for(Service(pasted, "URL 1")):  # this only reads the URL
            pass
    assert TOKEN not in str(refusal.value)


@pytest.mark.parametrize(
    ("pasted", "advice"),
    [
        (BOT, "tgram://"),
        (f"telegram://{BOT}/1", "tgram://"),
        ("tgram://{bot_token}/{chat_id}", "placeholder"),
        ("me@host.invalid", "mailtos://"),
        ("host.invalid/topic", "%20"),
        ("json:/host.invalid", "://"),
    ],
    ids=range(6),
)
def test_the_advice_for_other_mistakes(pasted, advice):
    assert advice in advice_for(pasted) and TOKEN not in advice_for(pasted)


async def test_telegram_with_a_chat_is_accepted():
    async with worker_for(Service(f"tgram://{BOT}/42", "URL 1")):
        pass


class Pinged(LoopbackServer):
    text = "OK"

    async def handle(self, request):
        return web.Response(text=self.text)


@pytest.mark.parametrize(
    ("answer", "problem"),
    [
        ("OK", None),
        ("", None),
        ('{"ok":true}', None),
        ("OK (not found)", "knows no such check"),
        ('{"ok": false, "msg": "Monitor not found or not active."}', "knows no such check"),
        ("OK (rate limited)", "too often"),
        ("\n<!DOCTYPE html><title>Log in</title>", "web page"),
    ],
)
async def test_a_heartbeat_that_was_not_counted_fails_though_its_status_is_200(monkeypatch, answer, problem):
    with Pinged() as server:
        server.text = answer
        monkeypatch.setenv("OTA_HEARTBEAT", f"{server.url}/{TOKEN}")
        (finding,) = await check_heartbeat(config())
    assert finding.verdict == ("failed" if problem else "ok")
    assert (problem or "") in finding.message and TOKEN not in finding.message


class Matrix(LoopbackServer):
    def __init__(self):
        super().__init__()
        self.logins, self.messages, self.token = 0, [], None

    async def handle(self, request):
        if request.path.endswith("/login"):
            self.logins += 1
            self.token = f"token{self.logins}"
            return web.json_response({"access_token": self.token, "user_id": "@me:home", "device_id": "D"})
        if request.headers.get("Authorization") != f"Bearer {self.token}":
            return web.json_response({"errcode": "M_UNKNOWN_TOKEN"}, status=401)
        if "/send/" in request.path:
            self.messages.append(json.loads(await request.text()))
        return web.json_response({"room_id": "!room:home", "event_id": "$1"})


async def test_matrix_logs_in_once_for_many_rounds_and_again_when_its_login_has_ended(monkeypatch):
    monkeypatch.setattr(delivery, "FIRST_WAIT_S", 0.01)
    with Matrix() as server:
        async with post(f"matrix://me:{TOKEN}@127.0.0.1:{server.port}/!room:home?discovery=no") as write:
            for logins in (1, 1, 2):
                server.token = server.token if logins == 1 else None
                write("title")
                await eventually(lambda: not write.mailbox.notifications)
                await asyncio.sleep(0.1)  # for the round to end
                assert server.logins == logins
    assert len(server.messages) == 3


@pytest.mark.parametrize("scheme", ["socks5h", "socks"])
async def test_a_message_goes_through_a_socks_proxy(monkeypatch, scheme):
    for name in ("http_proxy", "https_proxy", "all_proxy", "no_proxy"):
        monkeypatch.delenv(name, raising=False)
        monkeypatch.delenv(name.upper(), raising=False)
    with Phone() as phone:
        async with proxy_to(phone.port) as (address, hosts):
            monkeypatch.setenv("ALL_PROXY", f"{scheme}://{address}")
            monkeypatch.setenv("OTA_NOTIFY", f"json://localhost:{phone.port}")
            (finding,) = await check_messages(config())
    assert (finding.verdict, hosts, phone.titles) == ("ok", ["localhost"], ["btc: A test"])
