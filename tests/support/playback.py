"""An exchange on loopback that plays back what `ota check --save` has kept."""

import asyncio
import json
from pathlib import Path
from urllib.parse import urlsplit

from aiohttp import web

from tests.support.venue import LoopbackServer


class Playback(LoopbackServer):
    """A request gets the next reply that was kept for its path, and then the last one again."""

    def __init__(self, path):
        super().__init__()
        self.capture = capture = json.loads(Path(path).read_text())
        assert capture["format"] == 1
        self._replies = {}
        for reply in capture["replies"]:
            self._replies.setdefault((reply["method"], urlsplit(reply["path"]).path), []).append(reply)
        self.settings = (
            f'market.venue = "{capture["venue"]}"; market.symbol = "{capture["symbol"]}"; '
            f'market.ws_url = "ws://127.0.0.1:{self.port}"; market.rest_url = "{self.url}"; '
            f'executor.api_url = "{self.url}"; market.stale_after = "3660d"; '  # the frames bear their own times
        )

    async def handle(self, request):
        if request.headers.get("Upgrade", "").lower() == "websocket":
            return await self._play_frames(request)
        if not (replies := self._replies.get((request.method, request.path))):
            return web.Response(status=404, text="This was not kept.")
        reply = replies.pop(0) if len(replies) > 1 else replies[0]
        return web.Response(status=reply["status"], text=reply["body"], content_type="application/json")

    async def _play_frames(self, request):
        await (socket := web.WebSocketResponse()).prepare(request)
        await socket.receive()
        for frame in self.capture["frames"]:
            await socket.send_str(frame)
            await asyncio.sleep(0.01)
        async for _ in socket:
            pass
        return socket
