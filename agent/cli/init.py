"""`ota init`."""

import io
import sys
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from agent.core.errors import InputError

if TYPE_CHECKING:
    from agent.cli.setup.answers import Answers

INTERRUPTED = 130  # the shell's status for Ctrl-C


def _text(metavar: str, description: str) -> object:
    return typer.Option(metavar=metavar, help=description)


def init(
    config: Annotated[Path, typer.Option(metavar="FILE", help="The file to write.")] = Path("config.toml"),
    agent_id: Annotated[str | None, typer.Option("--id", help="The position's name, which no other may have.")] = None,
    venue: Annotated[
        str | None, typer.Option(help="gemini, coinbase, kraken, binance, binanceus, bitstamp, or such as ccxt:okx.")
    ] = None,
    symbol: Annotated[str | None, typer.Option(help="Default: BTC/USD, or BTC/USDT where that is usual.")] = None,
    quantity: Annotated[
        str | None, _text("AMOUNT|balance", "For each horizon: the coin to sell, or the cash to spend.")
    ] = None,
    length: Annotated[str | None, typer.Option(help="Of a horizon, such as 7d. 1m is one minute.")] = None,
    demo: Annotated[bool, typer.Option("--demo", help="For the local prices of `ota feed`.")] = False,
    force: Annotated[bool, typer.Option("--force", help="Replace an existing file.")] = False,
    side: Annotated[str | None, _text("sell|buy", "Default: sell.")] = None,
    keep: Annotated[str | None, _text("AMOUNT", "With --quantity balance: the reserve that stays.")] = None,
    fee_included: Annotated[
        bool, typer.Option("--fee-included", help="With --side buy: the quantity includes the fee.")
    ] = False,
    every: Annotated[str | None, _text("PERIOD", "A deadline each day, week, month or quarter.")] = None,
    on: Annotated[str | None, _text("DAY", "The deadline's day: mon to sun, 1 to 31, or last.")] = None,
    at: Annotated[str | None, _text("TIME", "With --every or --end: the time of day, such as 17:00.")] = None,
    timezone: Annotated[str | None, _text("ZONE", "Of that time, such as Europe/Berlin. Default: UTC.")] = None,
    window: Annotated[str | None, _text("LENGTH", "With --every: trade only this long before a deadline.")] = None,
    end: Annotated[str | None, _text("DATE", "One deadline, such as 2030-03-31 or the 28th.")] = None,
    once: Annotated[bool, typer.Option("--once", help="Stop after the first deadline.")] = False,
    max_order: Annotated[str | None, _text("AMOUNT", "The largest order.")] = None,
    min_gap: Annotated[str | None, _text("LENGTH", "The least time between two orders, such as 10m.")] = None,
    max_quantity: Annotated[
        str | None, _text("AMOUNT", "The executor's cap. Default: what a stated quantity needs.")
    ] = None,
    paper_balance: Annotated[
        str | None, _text("AMOUNT", "With --quantity balance: what the account holds on paper.")
    ] = None,
    split: Annotated[
        str | None, _text("SHARES", 'To buy several coins, in place of --symbol: "BTC/EUR=70%,ETH/EUR=30%".')
    ] = None,
    target: Annotated[
        str | None, _text("AMOUNT", "What you need to get, such as 3000 EUR. --quantity is then the most to give.")
    ] = None,
    limit_price: Annotated[str | None, _text("PRICE", "Never sell below it, or buy above it.")] = None,
    carry: Annotated[bool, typer.Option("--carry", help="Add what a horizon leaves to the next.")] = False,
    deposits: Annotated[
        str | None, _text("wait|join", "With --quantity balance: whether a deposit joins the open horizon.")
    ] = None,
    min_order: Annotated[
        str | None, _text("AMOUNT", "The smallest order. Default: a fifth of a small quantity.")
    ] = None,
) -> None:
    """Write a config, and say what it will do. On a terminal it asks, unless flags give the answers."""
    from dataclasses import replace

    from agent.cli.setup.answers import Answers, config_of
    from agent.cli.setup.deadlines import understood
    from agent.cli.setup.writing import check_free, write_defaults, write_demo, write_job
    from agent.plumbing.clock import WallClock

    check_free(config, force)
    basic = Answers(id=agent_id, venue=venue, symbol=symbol, quantity=quantity, length=length)
    answers = replace(basic, side=side, keep=keep, fee_included=fee_included, once=once)
    answers = replace(answers, every=every, on=on, at=at, timezone=timezone, window=window, end=end)
    answers = replace(answers, max_order=max_order, min_gap=min_gap)
    answers = replace(answers, max_quantity=max_quantity, paper_balance=paper_balance, split=split)
    answers = replace(answers, target=target, limit_price=limit_price, carry=carry, deposits=deposits)
    clock = WallClock()
    answers = understood(replace(answers, min_order=min_order), clock.now_us())
    if demo:
        if answers != Answers():
            raise InputError("--demo takes no other settings; edit the file afterwards")
        write_demo(config, clock.now_us())
    elif answers == Answers() and sys.stdin and sys.stdin.isatty() and sys.stdout.isatty():
        answers = _ask()
        check_free(config, force)  # the questions may have taken minutes
        write_job(config, answers, clock.now_us())
    elif answers == Answers(id=agent_id):  # no job is told
        write_defaults(config, answers, clock.now_us())
    elif answers == basic and not config_of(answers).position.from_balance:
        # Scripts with only these flags have always got the default id, and another would be a second position.
        write_job(config, replace(answers, id=config_of(answers).agent.id), clock.now_us())
    else:
        write_job(config, answers, clock.now_us())


def _ask() -> "Answers":
    from agent.cli.setup.questions import Interview
    from agent.plumbing.clock import WallClock
    from agent.plumbing.zone import machine_zone

    if isinstance(sys.stdin, io.TextIOWrapper):
        sys.stdin.reconfigure(errors="replace")
    try:
        return Interview(WallClock(), machine_zone()).run()
    except EOFError:
        print()
        raise InputError("the input ended before the last answer, so nothing was written") from None
    except KeyboardInterrupt:
        print("\nNothing was written.")
        raise typer.Exit(INTERRUPTED) from None
