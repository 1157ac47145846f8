"""The heartbeat, which fetches a URL each minute while all is well. A service that misses it tells the owner what a
dead machine cannot."""

import asyncio
from collections.abc import Callable

import aiohttp
import structlog

from agent.notify.addresses import Service
from agent.notify.worker_client import Undelivered
from agent.venues.http import NO_ANSWER, BadProxy, open_session

EVERY_S, LOOK_S, PATIENCE_S = 60, 1, 10

log = structlog.get_logger()


async def beat(service: Service) -> None:
    """Fetches the URL once. Raises Undelivered. A library's own words are not passed on, since they hold the URL."""
    try:
        async with (
            open_session(service.url, aiohttp.ClientTimeout(total=PATIENCE_S)) as session,
            session.get(service.url, allow_redirects=False) as response,
        ):
            status = response.status
    except BadProxy as error:
        raise Undelivered(str(error)) from None
    except TimeoutError:
        raise Undelivered(f"it did not answer within {PATIENCE_S} s") from None
    except aiohttp.ClientSSLError:
        raise Undelivered("its certificate was not accepted") from None
    except (*NO_ANSWER, ValueError):
        raise Undelivered("it could not be reached") from None
    if status >= 300:
        advice = ". Give the address that it redirects to" if status < 400 else ""
        raise Undelivered(f"it answered with the status {status}{advice}")


async def keep_beating(service: Service, is_well: Callable[[], bool]) -> None:
    now_s, told = asyncio.get_running_loop().time, None
    while True:
        if not is_well():
            await asyncio.sleep(LOOK_S)
            continue
        began_s = now_s()
        try:
            await beat(service)
            told = None
        except Undelivered as error:
            if str(error) != told:
                log.warning("heartbeat_failed", service=service.name, cause=(told := str(error)))
        await asyncio.sleep(began_s + EVERY_S - now_s())
