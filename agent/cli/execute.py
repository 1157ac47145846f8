"""`ota execute`."""

from pathlib import Path
from typing import Annotated

import typer

from agent.cli.common import ConfigsArgument, ConfigsOption, load_configs, paths_in_words
from agent.cli.reports import ledger as ledger
from agent.core.errors import InputError
from agent.plumbing.notices import warn


def execute(
    config: ConfigsOption = None,
    live: Annotated[bool, typer.Option("--live", help="Trade on the exchange. Default: on paper.")] = False,
    check: Annotated[
        bool, typer.Option("--check", help="Verify the keys and their rights, balance, clock and broker.")
    ] = False,
    resolve: Annotated[
        tuple[str, str, str] | None,
        typer.Option(
            metavar="ID QUANTITY PRICE", help="Enter by hand an unknown outcome. For a purchase, add the unit: 0.5BTC."
        ),
    ] = None,
    deposits: Annotated[
        Path | None, typer.Option(metavar="FILE", help='On paper, for quantity = "balance": a CSV of time,amount.')
    ] = None,
    more: ConfigsArgument = None,
) -> None:
    """Turn the agent's orders into trades, each exactly once."""
    import asyncio
    import re
    from decimal import Decimal

    from agent.executor import main
    from agent.plumbing.logs import configure_logs
    from agent.venues.via_ccxt import refuse_trading

    configure_logs(in_background=not (check or resolve))
    named = [*([config] if isinstance(config, Path) else config or ()), *(more or ())]
    configs = load_configs(named, {"paper": {"deposits_file": str(deposits)}} if deposits else None)
    if deposits and (live or check or resolve or not all(each.position.from_balance for each in configs)):
        raise InputError('--deposits is only for trading on paper, with quantity = "balance"')
    if resolve and (live or check):
        warn(f"--{'check' if check else 'live'} is ignored with --resolve, which only writes to the journal.")
    if check and len(configs) > 1:
        raise InputError("--check takes one position. `ota check` takes several, and checks all that --check does")
    if live or check:  # before any advice on a cap, a broker or keys, which would be in vain
        for each in configs:
            refuse_trading(each.market.venue)

    async def report() -> None:
        async for line in main.check(configs[0]):
            print(line, flush=True)
        print("Ready. Nothing was placed.")

    if resolve:
        amount = r"([0-9]{1,18}(?:\.[0-9]{1,18})?)"
        quantity = re.fullmatch(amount + r" ?([A-Z][A-Z0-9.]{0,19}|(?<= )[A-Z0-9.]{1,20})?", resolve[1])
        if not (quantity and re.fullmatch(amount, resolve[2])):
            raise InputError("--resolve takes an order's id, the quantity that traded and its average price, or 0 0")
        said = main.resolve_by_hand(
            main.config_with_order(configs, resolve[0]),
            resolve[0],
            Decimal(quantity[1]),
            Decimal(resolve[2]),
            unit=quantity[2] or "",
        )
        print(f"Stored: {said}. Start the executor again, and it will report this.")
    else:
        asyncio.run(report() if check else main.run_executors(configs, live, begun=(), where=paths_in_words(named)))
