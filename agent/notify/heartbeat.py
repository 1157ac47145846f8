"""The heartbeat, which fetches a URL each minute while all is well. A service that misses it tells the owner what a
dead machine cannot."""

import asyncio
import re
from collections.abc import Callable

import aiohttp
import structlog

from agent.notify.addresses import Service
from agent.notify.worker_client import Undelivered
from agent.venues.http import NO_ANSWER, BadProxy, open_session, read_body

EVERY_S, LOOK_S, PATIENCE_S = 60, 1, 10
# The answers that come with the status 200 although no beat was counted, as at Healthchecks.io and Uptime Kuma.
_NOT_COUNTED = {
    rb'(?i)OK \(not found\)|\{\s*"ok":\s*false': "the service knows no such check. Copy its ping URL again",
    rb"(?i)OK \(rate limited\)": "the service ignored it, since it is fetched too often. Give each daemon its own",
    rb"(?i)<!doctype html|<html": "it answered with a web page. Give the check's ping URL, and not that of its page",
}

log = structlog.get_logger()


async def beat(service: Service) -> None:
    """Fetches the URL once. Raises Undelivered. A library's own words are not passed on, since they hold the URL."""
    try:
        async with (
            open_session(service.url, aiohttp.ClientTimeout(total=PATIENCE_S)) as session,
            session.get(service.url, allow_redirects=False) as response,
        ):
            status, body = response.status, await read_body(response, None)
    except BadProxy as error:
        raise Undelivered(str(error)) from None
    except TimeoutError:
        raise Undelivered(f"it did not answer within {PATIENCE_S} s") from None
    except aiohttp.ClientSSLError:
        raise Undelivered("its certificate was not accepted") from None
    except (*NO_ANSWER, ValueError):
        raise Undelivered("it could not be reached") from None
    if status >= 300:
        advice = ". Copy the check's ping URL again" if status in (400, 401, 403, 404) else ""
        advice = ". Give the check's ping URL, as it is after any redirect" if status < 400 else advice
        raise Undelivered(f"it answered with the status {status}{advice}")
    for pattern, cause in _NOT_COUNTED.items():
        if re.match(pattern, body.lstrip()):
            raise Undelivered(cause)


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
