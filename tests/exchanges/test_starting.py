"""What stops a first start only warns once the position has begun, and requests go by the exchange's time."""

import pytest

from agent.core.errors import InputError
from agent.executor.exchange import KeyRefusal

UNKNOWN_PAIR = (200, {"error": ["EQuery:Unknown asset pair"]})
BAD_KEY = (200, {"error": ["EAPI:Invalid key"]})


@pytest.mark.parametrize("desk", ["kraken"], indirect=True)
@pytest.mark.parametrize(
    ("purpose", "answer", "refusal", "note"),
    [
        ("limits", UNKNOWN_PAIR, InputError, "problem: kraken says that it has no market"),
        ("balance", BAD_KEY, KeyRefusal, "tried all the same"),
    ],
)
async def test_one_odd_reply_stops_only_a_first_start(desk, purpose, answer, refusal, note):
    desk.answer(purpose, answer, answer)
    with pytest.raises(refusal):
        async with desk.running(patient=True):
            pass
    async with desk.running(patient=True, has_begun=True):
        assert (await desk.report())["status"] == "filled" and any(note in each for each in desk.notes)


@pytest.mark.parametrize("desk", ["binance"], indirect=True)
@pytest.mark.parametrize("skew_s", [-5, 20])
async def test_a_wrong_clock_is_made_up_for_at_the_start_and_as_it_drifts(desk, skew_s):
    desk.exchange.skew_s = skew_s
    async with desk.running(patient=True):
        assert any("set it right" in note for note in desk.notes) and (await desk.report())["status"] == "filled"
        desk.exchange.skew_s = -3 * skew_s
        assert (await desk.report())["status"] == "filled"
    assert len(desk.book.trades) == 2


async def test_an_absent_after_that_is_shorter_than_a_request_lives_gets_a_warning(desk):
    least_s = {"binance": 15, "coinbase": 125, "gemini": 35, "kraken": 35}[desk.exchange.name]
    for absent_s, warnings in ((least_s - 1, 1), (least_s, 0)):
        async with desk.running(f'executor.absent_after = "{absent_s}s"'):
            assert sum(f"absent_after is raised to {least_s} s" in note for note in desk.notes) == warnings
