"""What `ota plan --today` asks of the exchange: the price, the past, the market's limits and the account's fees."""

import asyncio
from collections.abc import Sequence
from decimal import Decimal
from typing import NamedTuple

from agent.check.account import why_keys_are_not_tried
from agent.config import Config
from agent.core.bars import Bar
from agent.core.errors import OtaError
from agent.core.limits import Sizing, sized
from agent.core.money import plain
from agent.daemon.market_limits import LimitsSource
from agent.daemon.preview import present_price, present_sizing
from agent.daemon.resume import with_venue_minimums
from agent.daemon.services import Services
from agent.executor.exchange import ExchangeError
from agent.plumbing.clock import SystemClock


class Today(NamedTuple):
    """What the exchange has said for one position."""

    config: Config  # with the exchange's limits and fee, where it states none
    price: float | None
    bars: list[Bar]
    notes: list[str]  # on the fee, and on what could not be had


def ask_exchanges(configs: Sequence[Config]) -> list[Today]:
    """Asks for one position after the other, so that one key's nonces arrive in order. It places no order."""

    async def ask_all() -> list[Today]:
        async with Services(SystemClock()) as services:
            limits = LimitsSource()
            return [await _ask(config, services, limits) for config in configs]

    return asyncio.run(ask_all())


async def _ask(config: Config, services: Services, limits: LimitsSource) -> Today:
    market, notes, bars = config.market, [], []
    price = await present_price(services, market, config.buying)
    try:
        bars = await services.candles(market, config.horizon.length_from(services.clock.now_us()), None)
    except OtaError as error:
        notes.append(f"Past prices could not be had: {error}.")
    if price is None and not bars:
        raise OtaError(f"{market.venue} has given no price for {market.symbol}. `ota check` says why")
    if price is None:
        notes.append("The feed has given no price, so the last candle's is taken.")
    sizing = await present_sizing(limits, market, config.stated) or Sizing(market.venue, market.symbol)
    fee, said = await _account_fee(config)
    terms = sized(with_venue_minimums(config.terms), sizing.updated(config.stated, fee=fee))
    config = config.with_sections(market=terms.market)
    return Today(config, price or bars[-1].close, bars, [said, *notes])


async def _account_fee(config: Config) -> tuple[Decimal | None, str]:
    """The taker's fee if it can be read, and a sentence on where the fee is from."""
    from agent.executor.exchanges import open_exchange

    if "market.fee" in config.stated:
        return None, f"The fee is the config's, {plain(100 * config.market.fee)}%."
    if not (cause := why_keys_are_not_tried(config)):
        try:
            async with open_exchange(config.market, config.executor, config.agent.journal_path.parent) as exchange:
                await exchange.limits()
                if (fee := await exchange.fee()) is not None:
                    maker = exchange.known_maker_fee
                    as_maker = "" if maker is None else f", and {plain(100 * maker)}% as a maker"
                    return fee, f"Your account pays {plain(100 * fee)}% as a taker{as_maker}."
                cause = "the exchange does not tell it"
        except (OtaError, ExchangeError) as error:
            cause = str(error)
    return None, f"No fee is counted, since the account's could not be read: {cause}. To count one, set [market] fee."
