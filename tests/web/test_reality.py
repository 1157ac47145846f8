"""The words for whether prices and trades are real."""

import pytest

from agent.output.mode_labels import of_prices, of_trades
from tests.support.newsroom import Newsroom


@pytest.mark.parametrize(
    ("url", "is_real"),
    [(None, True), ("ws://localhost:9000", False), ("ws://[::1]:1", False), ("wss://x.example", None)],
)
async def test_prices_are_called_real_only_from_the_venues_own_feed(url, is_real):
    state = Newsroom(f'market.ws_url = "{url}"' if url else "").runtime.state_message()
    assert of_prices(state.prices_from, state.venue).is_real is is_real


@pytest.mark.parametrize(("mode", "is_real"), [("live", True), ("sandbox", False), ("paper", False), (None, None)])
async def test_trades_are_what_the_executor_says_even_before_the_first_order(mode, is_real):
    room = Newsroom()
    assert of_trades(room.runtime.state_message()).is_real is None
    room.executor(mode)
    assert of_trades(room.runtime.state_message()).is_real is is_real


async def test_a_paper_executor_does_not_make_a_real_position_look_like_practice():
    room = Newsroom()
    room.quote(130)
    room.fill("live")
    room.executor("paper")
    assert of_trades(room.runtime.state_message()).is_real
