"""A reconciliation in sentences, and as JSON."""

from collections.abc import Iterator
from datetime import tzinfo
from decimal import Decimal
from typing import Any

from agent.core.errors import excerpt
from agent.core.money import ZERO, plain
from agent.core.times import SECOND, iso
from agent.executor.exchange import Execution
from agent.output.amounts import amount, listed, moment
from agent.output.trades import Tally, Trade
from agent.reports.comparison import Comparison, Difference, place_of
from agent.reports.reconciliation import Reconciliation
from agent.reports.records import has_journal


def sentences(found: Reconciliation, zone: tzinfo) -> Iterator[str]:
    """The money on each account first, and then the differences, the notes and the verdict."""
    for each in found.comparisons:
        config, since = each.config, _moment(each.since_us, zone)
        shown = "; and ".join(map(_tally_in_words, each.tallies)) or "no finished trade of this position"
        yield f"{config.agent.id}: since {since}, the account on {place_of(config)} shows {shown}."
        yield from (f"  {difference_in_words(difference, zone)}" for difference in each.differences)
    yield from _others_in_words(found)
    yield from _notes(found)
    agreeing = f"{_count(found.matched, 'order')} that traded {'agrees' if found.matched == 1 else 'agree'}"
    if found.ok:
        yield f"The journals and the account do not differ{f': {agreeing}' if found.matched else ''}."
    else:
        differing = _count(sum(len(each.differences) for each in found.comparisons), "order")
        yield f"The journals DIFFER from the account in {differing}, and {agreeing}. The account is right."


def difference_in_words(difference: Difference, zone: tzinfo) -> str:
    journals, account, trade = difference.journals, difference.account, difference.trade
    own_id = f"the exchange's id {excerpt(trade.exchange_id, 200)}" if trade.exchange_id else "no id of the exchange's"
    order = f"order {trade.order_id} of {_moment(trade.time_us, zone)}, with {own_id}"
    if not account:
        return f"The journals have {_trade_in_words(trade)}, which the account does not show ({order})."
    if not journals:
        lack = "have no report of it" if difference.is_unreported else "lack it"
        return f"The account shows {_trade_in_words(trade)}, and the journals {lack} ({order})."
    theirs, ours = (" and ".join(_figure(each, name) for name in difference.figures) for each in (account, journals))
    return f"The account shows {theirs} where the journals have {ours} ({order})."


def _trade_in_words(trade: Trade) -> str:
    return f"{_figure(trade, 'side')} of {_figure(trade, 'coins')} for {_figure(trade, 'cash')}"


def _figure(trade: Trade, name: str) -> str:
    """One figure of a trade with all its digits, since a difference may lie in the last."""
    coin, cash = trade.symbol.split("/")
    if name == "side":
        return "a purchase" if trade.buying else "a sale"
    if name != "fees":
        return _exactly(trade.coins, coin) if name == "coins" else _exactly(trade.cash, cash)
    if fees := " and ".join(_exactly(charge, unit) for unit, charge in trade.fees.items()):
        return f"a fee of {'' if trade.fees_known else 'at least '}{fees}"
    return "no fee" if trade.fees_known else "a fee that is not known"


def _exactly(value: Decimal, unit: str) -> str:
    return f"{Decimal(plain(value)):,f} {excerpt(unit, 20)}"


def _tally_in_words(total: Tally) -> str:
    coin, cash = total.symbol.split("/")
    deal = f"{amount(total.coins, coin)} {'bought' if total.buying else 'sold'} for {amount(total.cash, cash)}"
    return f"{deal} in {_count(total.count, 'order')} (fees: {listed(total.fees, total.fees_known)})"


def _others_in_words(found: Reconciliation) -> Iterator[str]:
    sides: dict[tuple[str, str], list[Execution]] = {}
    for order in found.others:
        if isinstance(order.outcome, Execution):
            sides.setdefault((order.symbol, order.side), []).append(order.outcome)
    for (symbol, side), outcomes in sides.items():
        coin, cash = symbol.split("/")
        coins, cost = sum((each.amount for each in outcomes), ZERO), sum((each.cost for each in outcomes), ZERO)
        yield (
            f"Apart from that, {amount(coins, coin)} was {'bought' if side == 'buy' else 'sold'} for "
            f"{amount(cost, cash)} in {_count(len(outcomes), 'order')} that came from the owner, or from another "
            "position or program."
        )


def _notes(found: Reconciliation) -> Iterator[str]:
    for each in found.comparisons:
        agent = each.config.agent.id
        if not has_journal(each.config):
            yield f"{agent} has no journal at {each.config.agent.journal_path}."
        if each.under_way:
            yield f"Orders of {agent} that are still under way are not compared: {each.under_way:,}."
        if each.elsewhere:
            yield f"Trades that {agent} has made on another exchange are not compared: {each.elsewhere:,}."
        if unknown := sum(not trade.fees_known for trade in each.on_account):
            yield f"Fees of {agent} that the exchange has not told in full are not compared: {unknown:,}."


def _count(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'s' * (count != 1)}"


def _moment(time_us: int, zone: tzinfo) -> str:
    return moment(time_us // SECOND * SECOND, zone)


def document(found: Reconciliation, zone: tzinfo) -> dict[str, Any]:
    return {
        "schema": 1,
        "ok": found.ok,
        "matched": found.matched,
        "differences": [
            _difference_document(difference, each.config.agent.id, zone)
            for each in found.comparisons
            for difference in each.differences
        ],
        "others": len(found.others),
        "under_way": sum(each.under_way for each in found.comparisons),
        "positions": [_position_document(each) for each in found.comparisons],
        "notes": list(_notes(found)),
    }


def _position_document(comparison: Comparison) -> dict[str, Any]:
    return {
        "agent": comparison.config.agent.id,
        "venue": place_of(comparison.config),
        "symbol": comparison.config.market.symbol,
        "from": iso(comparison.since_us),
        "matched": comparison.matched,
        "differences": len(comparison.differences),
    }


def _difference_document(difference: Difference, agent: str, zone: tzinfo) -> dict[str, Any]:
    trade = difference.trade
    return {
        "kind": difference.kind,
        "agent": agent,
        "symbol": trade.symbol,
        "time": iso(trade.time_us),
        "order_id": trade.order_id,
        "exchange_id": trade.exchange_id,
        "journals": difference.journals and _figures(difference.journals),
        "account": difference.account and _figures(difference.account),
        "message": difference_in_words(difference, zone),
    }


def _figures(trade: Trade) -> dict[str, Any]:
    return {
        "side": "buy" if trade.buying else "sell",
        "coins": plain(trade.coins),
        "cash": plain(trade.cash),
        "fees": {unit: plain(charge) for unit, charge in trade.fees.items()},
    }
