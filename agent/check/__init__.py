"""`ota check`, which tries everything that a config names, and trades nothing."""

import asyncio
from collections.abc import Callable

from agent.check.account import check_account
from agent.check.capture import Capture
from agent.check.config import check_config
from agent.check.finding import Finding
from agent.check.local import check_broker, check_journal
from agent.check.messages import check_heartbeat, check_messages
from agent.check.prices import check_prices
from agent.config import Config

__all__ = ["Capture", "Finding", "run_checks"]


async def run_checks(config: Config, capture: Capture, show: Callable[[Finding], None]) -> list[Finding]:
    """Runs every check, and gives the findings.

    The parts run side by side, and are shown in a fixed order as they end. One that fails does not stop the rest.
    """
    parts = [
        check_config(config),
        check_prices(config, capture),
        check_broker(config),
        check_journal(config),
        check_messages(config),
        check_heartbeat(config),
        check_account(config, capture),
    ]
    findings: list[Finding] = []
    for task in [asyncio.ensure_future(part) for part in parts]:
        for finding in await task:
            findings.append(finding)
            show(finding)
    return findings
