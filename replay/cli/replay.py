"""`ota replay`."""

import itertools
import logging
import sys
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from agent.cli.common import (
    ConfigOption,
    JsonOption,
    SetOption,
    check_writable,
    given,
    print_json,
    print_table,
    progress_bar,
    write_file,
)
from agent.core.errors import InputError
from replay.cli.loading import (
    DepositColumnOption,
    HistoryArgument,
    PaperOption,
    PredictionColumnOption,
    PredictionsOption,
    Reading,
    StartOption,
    load_forecasts,
    load_history,
    replay_overrides,
    with_reading_flags,
)

if TYPE_CHECKING:
    from agent.mqtt.messages import OrderMessage

ORDERS_SHOWN = 10


@with_reading_flags
def replay_command(
    history: HistoryArgument = None,
    config: ConfigOption = None,
    broker: Annotated[str | None, typer.Option(metavar="URL|embedded|none", help="Default: [mqtt] url.")] = None,
    orders: Annotated[Path | None, typer.Option(metavar="FILE", help="Write the orders as JSON Lines.")] = None,
    speed: Annotated[float | None, typer.Option(metavar="N", help="N times real time. Default: flat out.")] = None,
    report: Annotated[Path | None, typer.Option(metavar="FILE", help="Write an HTML page of every horizon.")] = None,
    listen: Annotated[str | None, typer.Option(metavar="HOST:PORT", help="With --speed: serve the dashboard.")] = None,
    paper: PaperOption = False,
    start: StartOption = None,
    seed: Annotated[int, typer.Option(help="Of the synthetic market.")] = 0,
    as_json: JsonOption = False,
    deposits: Annotated[
        Path | None, typer.Option(metavar="FILE", help='For quantity = "balance": payouts, or a ledger.')
    ] = None,
    predictions: PredictionsOption = None,
    changes: SetOption = None,
    prediction_column: PredictionColumnOption = None,
    deposit_column: DepositColumnOption = None,
    brief: Annotated[bool, typer.Option("--brief", help="Only say what it brought, beside TWAP.")] = False,
    *,
    reading: Reading,
) -> None:
    """Run the agent on past prices, and compare it with TWAP."""
    import asyncio

    from agent.config import load_config
    from agent.config.ignored import report_ignored
    from agent.plumbing.logs import configure_logs
    from replay import summary
    from replay.book import rests
    from replay.brief import brief_lines
    from replay.deposits import with_deposit_options
    from replay.read import ReadOptions
    from replay.run import replay

    configure_logs(logging.WARNING)
    if speed is not None and not 0 < speed <= 1e15:
        raise InputError(f"--speed must be above 0 and at most 1e15, not {speed:g}")
    if listen and not speed:
        raise InputError("--listen needs --speed, or the replay is over before the page has loaded")
    flags = {
        "paper": given(deposits_file=deposits and str(deposits)),
        "web": given(listen=listen),
        "mqtt": given(url=broker),
    }
    settings = load_config(config, replay_overrides(flags, changes, start, paper, predictions))
    if deposits and not settings.position.from_balance:
        raise InputError('--deposits needs [position] quantity = "balance"')
    report_ignored(settings, "replay", has_speed=bool(speed))
    inputs = [*(history or ()), config or "config.toml", *filter(None, [settings.paper.deposits_file, predictions])]
    for output in (orders, report):
        check_writable(output, map(Path, inputs))
    settings = with_deposit_options(settings, ReadOptions(**reading), deposit_column)
    prices = load_history(history, reading, seed, rests(settings), bool(predictions or settings.paper.deposits_file))
    forecasts = load_forecasts(predictions, reading, prediction_column)
    numbers = itertools.count(1)

    def announce(line: str) -> None:
        if not brief:
            print(line, file=sys.stderr)

    def show(order: "OrderMessage") -> None:
        number = next(numbers)
        if number == 1:
            print(f"Orders as a subscriber receives them{' (SYNTHETIC market)' if order.synthetic else ''}:")
        if number <= ORDERS_SHOWN or speed:
            print(
                f"  {order.time}  {order.side} {order.quantity:>12} {order.unit} at {order.price:<10} {order.reason}"
                + ", offered in the book" * bool(order.post_only),
                flush=True,
            )

    shown = None if as_json or brief else show
    with progress_bar("Replaying") as progress:
        done = asyncio.run(replay(settings, prices, speed, progress, shown, announce, forecasts))
    if orders:
        write_file(orders, b"".join(payload + b"\n" for payload in done.orders))
    if report:
        from replay.report import replay_page

        write_file(report, replay_page(done))
    if as_json:
        return print_json(summary.replay_document(done))
    if brief and done.traded:
        return print("\n".join(brief_lines(done)))
    if received := next(numbers) - 1:
        print(f"  and {received - ORDERS_SHOWN:,} more\n" if received > ORDERS_SHOWN and not speed else "")
    print("\n".join(summary.opening_lines(done)))
    if done.traded:
        print()
        print_table(summary.share_header(done), summary.share_rows(done))
        print("\n" + "\n".join(summary.closing_lines(done)))
