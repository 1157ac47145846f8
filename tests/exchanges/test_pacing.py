"""Requests stay inside the exchanges' rate limits, and an order does not wait when it need not."""

import asyncio

import pytest

from agent.executor.exchange import RateLimitWait
from agent.executor.exchanges.kraken import Kraken
from agent.executor.exchanges.rate_limit import RateLimiter
from tests.support.simulation import VirtualLoop


def in_virtual_time(story):
    with asyncio.Runner(loop_factory=VirtualLoop) as runner:
        loop = runner.get_loop()
        return runner.run(story(RateLimiter(Kraken.rates, loop.time), loop.time))


def test_krakens_counter_is_never_passed_and_a_rest_refills_it():
    async def story(pacer, now_s):
        counter, last_s, sent = 0, 0, []
        for number in range(120):
            await asyncio.sleep(60 if number == 100 else 0)
            await pacer.take("private", 1)
            counter, last_s = max(0, counter - 0.33 * (now_s() - last_s)) + 1, now_s()
            assert counter <= 15
            sent.append(now_s())
        return sent

    sent = in_virtual_time(story)
    assert sent[13] == pytest.approx(0) and sent[113] == pytest.approx(sent[100])
    assert sent[99] == pytest.approx((100 - 14) / 0.33)


def test_a_request_whose_turn_is_far_off_is_deferred_and_costs_nothing():
    async def story(pacer, now_s):
        pacer.longest_wait_s = 0.3
        pacer.note_exhausted("private")
        for _ in range(3):
            with pytest.raises(RateLimitWait) as deferred:
                await pacer.take("private", 1)
        await pacer.take("orders", 1)
        await asyncio.sleep(deferred.value.wait_s)
        await pacer.take("private", 1)
        return now_s(), deferred.value.told

    assert in_virtual_time(story) == (pytest.approx(1 / 0.33), False)


async def test_the_orders_of_a_rally_do_not_wait_for_ccxts_limiter_or_ours(desk):
    """The pacer's clock stands still, so an order that needed any wait would never be placed."""
    async with desk.running():
        assert not desk.adapter.client.enableRateLimit
        desk.adapter.api.limiter = RateLimiter(desk.adapter.rates, lambda: 0)
        desk.adapter.never_wait_longer(0)
        count = 20 if desk.exchange.name == "kraken" else 3
        for _ in range(count):
            desk.send(quantity="0.01")
        await desk.until(lambda: len(desk.book.trades) == count)
    if desk.exchange.name == "kraken":
        assert sum(name in ("balance", "look-up") for name in desk.exchange.requests) <= 14
