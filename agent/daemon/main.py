"""The daemon as a process."""

import contextlib

from agent.clock import SystemClock
from agent.config import Config
from agent.daemon.position import Position
from agent.daemon.services import Services
from agent.process import service


async def run_daemon(config: Config) -> None:
    position = Position(config)
    with contextlib.closing(position.journal):
        async with Services(SystemClock()) as services:
            await services.broker(config.mqtt)
            async with service() as stop:
                await position.run(services, stop)
