"""The HTTP server of the dashboard. It only reads, and the browser asks: the engine never waits for it, and never
pushes to it."""

import asyncio
import contextlib
import ipaddress
from collections.abc import AsyncIterator, Callable, Hashable, Sequence
from importlib.resources import files
from urllib.parse import urlsplit

import msgspec
import structlog
from aiohttp import web
from aiohttp.typedefs import Handler

from agent.config import WebSettings
from agent.core.errors import OtaError
from agent.core.times import parse_time
from agent.plumbing.failures import listen_failure
from agent.plumbing.hosts import is_loopback
from agent.web.horizons import horizon_orders
from agent.web.metrics import render_metrics
from agent.web.view import Watched, overview, problems, snapshot

FRESH_S = 0.25  # an answer is reused for this long, so that many requests cost the engine no more than a few
_FILES = {
    "index.html": "text/html",
    "style.css": "text/css",
    "chart.js": "text/javascript",
    "dashboard.js": "text/javascript",
}
_HEADERS = {
    "Content-Security-Policy": "default-src 'self'; img-src data:; frame-ancestors 'none'",
    "X-Content-Type-Options": "nosniff",
    "Cache-Control": "no-store",
}


def _host_allowed(header: str, settings: WebSettings) -> bool:
    """Whether a request's Host header is accepted. A name that we do not know may have been pointed at this machine by
    another site, to read the page."""
    try:
        host = urlsplit(f"//{header}").hostname
        if is_loopback(host) or host in (settings.address[0], *map(str.lower, settings.hosts)):
            return "@" not in header
        ipaddress.ip_address(host or "")
    except ValueError:
        return False
    return not is_loopback(settings.address[0])


def _application(settings: WebSettings, positions: Sequence[Watched]) -> web.Application:
    by_name = {position.name: position for position in positions}
    static = {name: (files("agent.web") / "static" / name).read_bytes() for name in _FILES}
    kept: dict[Hashable, tuple[float, bytes]] = {}

    def recent(key: Hashable, make: Callable[[], bytes], fresh_s: float = FRESH_S) -> bytes:
        now = asyncio.get_running_loop().time()
        if key not in kept or now - kept[key][0] > fresh_s:
            kept[key] = now, make()
        return kept[key][1]

    @web.middleware
    async def guard(request: web.Request, handler: Handler) -> web.StreamResponse:
        if not _host_allowed(request.headers.get("Host", ""), settings):
            raise web.HTTPForbidden(text="This host name is not known here; add it to [web] hosts.\n")
        response = await handler(request)
        response.headers.update(_HEADERS)
        return response

    async def file(request: web.Request) -> web.Response:
        if (name := request.match_info.get("name", "index.html")) not in static:
            raise web.HTTPNotFound
        return web.Response(body=static[name], content_type=_FILES[name], charset="utf-8")

    async def listing(request: web.Request) -> web.Response:
        return web.json_response({"schema": 1, "positions": list(by_name)})

    async def position(request: web.Request) -> web.Response:
        if (found := by_name.get(request.match_info["id"])) is None:
            raise web.HTTPNotFound
        body = recent(("position", found.name), lambda: msgspec.json.encode(snapshot(found)))
        return web.Response(body=body, content_type="application/json")

    async def orders(request: web.Request) -> web.Response:
        found = by_name.get(request.match_info["id"])
        try:
            start_us, latest = parse_time(request.query["horizon"]), int(request.query.get("latest", 0))
        except (KeyError, ValueError):
            raise web.HTTPBadRequest(text="Give horizon as the time of its start, and latest as a number.\n") from None
        runtime = found.runtime if found and not found.failure else None
        if not (runtime and (document := await horizon_orders(runtime, start_us, latest if latest > 0 else None))):
            raise web.HTTPNotFound
        return web.Response(body=msgspec.json.encode(document), content_type="application/json")

    async def everything(request: web.Request) -> web.Response:
        fresh_s = max(FRESH_S, len(positions) / 100)  # the work grows with the positions, so it is done less often
        body = recent("overview", lambda: msgspec.json.encode(overview(positions)), fresh_s)
        return web.Response(body=body, content_type="application/json")

    def ailing() -> bytes:
        return "".join(f"{each.name}: {problem}\n" for each in positions for problem in problems(each)).encode()

    async def health(request: web.Request) -> web.Response:
        text = recent("health", ailing)
        return web.Response(
            body=text or b"ok\n", status=503 if text else 200, content_type="text/plain", charset="utf-8"
        )

    async def metrics(request: web.Request) -> web.Response:
        body = recent("metrics", lambda: render_metrics(positions))
        return web.Response(body=body, headers={"Content-Type": "text/plain; version=0.0.4; charset=utf-8"})

    app = web.Application(middlewares=[guard])
    routes = {"/": file, "/static/{name}": file, "/api/positions": listing, "/api/positions/{id}": position}
    routes |= {"/api/overview": everything, "/healthz": health, "/metrics": metrics}
    routes["/api/positions/{id}/orders"] = orders
    app.add_routes(web.get(path, handler) for path, handler in routes.items())
    return app


@contextlib.asynccontextmanager
async def serve_web(settings: WebSettings, positions: Sequence[Watched]) -> AsyncIterator[None]:
    runner = web.AppRunner(
        _application(settings, positions), access_log=None, shutdown_timeout=0.2, keepalive_timeout=30
    )
    await runner.setup()
    try:
        try:
            await web.TCPSite(runner, *settings.address).start()
        except OSError as error:
            raise OtaError(f"the dashboard cannot listen on {settings.listen}: {listen_failure(error)}") from None
        structlog.get_logger().info("dashboard", url=settings.url)
        yield
    finally:
        await runner.cleanup()
