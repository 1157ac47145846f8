"""The check of notifications: a test message to each service, and one fetch of the heartbeat."""

import asyncio
from functools import partial

from agent.check.finding import Finding, found
from agent.check.shared import Shared
from agent.config import Config
from agent.core.errors import InputError
from agent.notify.addresses import Service, heartbeat_url, services
from agent.notify.heartbeat import beat
from agent.notify.service import key_variables
from agent.notify.worker_client import Undelivered, worker_for

_LEVELS = {
    "alerts": "only when something needs you",
    "horizons": "when a horizon opens or closes, and when something needs you",
    "trades": "about trades, when a horizon opens or closes, and when something needs you",
}


async def check_messages(config: Config, shared: Shared | None = None) -> list[Finding]:
    shared = shared or Shared([config])
    try:
        wanted = services(config.notify)
    except InputError as error:
        return [found("messages", "failed", error)]
    if not wanted:
        return [
            found("messages", "skipped", f"None is sent. To get them, put Apprise URLs in {config.notify.urls_env}")
        ]
    failures = await asyncio.gather(
        *(shared.once(service.url, partial(_send_test, config, service, shared)) for service in wanted)
    )
    reached = [service.name for service, failure in zip(wanted, failures, strict=True) if not failure]
    sent = reached and f"A test message was sent to {' and to '.join(reached)}. See that it has arrived"
    return [found("messages", "failed" if any(failures) else "ok", *failures, sent)]


async def _send_test(config: Config, service: Service, shared: Shared) -> str | None:
    """Sends a test message, and gives what went wrong, if anything did."""
    body = f"This is a test from `ota check`. Nothing was traded. You will get messages {_LEVELS[config.notify.level]}."
    try:
        async with worker_for(service, key_variables(shared.configs)) as send:
            await send(f"{config.agent.id if len(shared.configs) == 1 else 'ota-agent'}: A test", body, "info")
    except Undelivered as error:
        return f"No message could be sent to {service.name}: {error}"
    return None


async def check_heartbeat(config: Config, shared: Shared | None = None) -> list[Finding]:
    """Fetches the heartbeat once. Without a URL, it gets no line."""
    try:
        if (service := heartbeat_url(config.notify)) is None:
            return []
        await (shared or Shared([config])).once(("heartbeat", service.url), partial(beat, service))
    except InputError as error:
        return [found("heartbeat", "failed", error)]
    except Undelivered as error:
        return [found("heartbeat", "failed", f"The heartbeat could not be fetched: {error}")]
    return [found("heartbeat", "ok", f"{service.name} was fetched once. The daemon fetches it each minute")]
