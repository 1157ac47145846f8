"""`ota run` and `ota init`."""

import re
from pathlib import Path
from typing import Annotated

import typer

from agent.cli.common import check_writable, given, write_file
from agent.core.errors import InputError


def run(
    more: Annotated[
        list[Path] | None, typer.Argument(metavar="[CONFIG]...", help="Configs, or folders of them.")
    ] = None,
    config: Annotated[list[Path] | None, typer.Option(metavar="FILE", help="The same. Default: ./config.toml.")] = None,
    convert_now: Annotated[
        bool, typer.Option("--convert-now", help="Accept a horizon that has ended already, and convert it at once.")
    ] = False,
    take_over: Annotated[
        bool, typer.Option("--take-over", help="After a journal was lost: start anyway, from the next horizon.")
    ] = False,
) -> None:
    """Run the agent on live prices, one position a config. It publishes orders, and trades nothing itself."""
    import asyncio

    from agent.config import load_config
    from agent.daemon.main import run_daemon
    from agent.daemon.start import StartFlags
    from agent.plumbing.logs import configure_logs

    configure_logs(in_background=True)
    paths = []
    for path in [*(config or ()), *(more or ())]:
        if not (found := sorted(path.glob("*.toml")) if path.is_dir() else [path]):
            raise InputError(f"the folder {path} holds no .toml file")
        paths += found
    asyncio.run(
        run_daemon([load_config(path) for path in paths] or [load_config()], StartFlags(take_over, convert_now))
    )


def init(
    config: Annotated[Path, typer.Option(metavar="FILE", help="The file to write.")] = Path("config.toml"),
    agent_id: Annotated[str | None, typer.Option("--id", help="The agent's name in MQTT topics.")] = None,
    venue: Annotated[
        str | None, typer.Option(help="gemini, coinbase, kraken, binance, bitstamp, or such as ccxt:okx.")
    ] = None,
    symbol: Annotated[str | None, typer.Option(help="Default: BTC/USD, or BTC/USDT where that is usual.")] = None,
    quantity: Annotated[str | None, typer.Option(help="For each horizon.")] = None,
    length: Annotated[str | None, typer.Option(help="Of a horizon, such as 7d.")] = None,
    demo: Annotated[bool, typer.Option("--demo", help="For the local prices of `ota feed`.")] = False,
    force: Annotated[bool, typer.Option("--force", help="Replace an existing file.")] = False,
) -> None:
    """Write a commented config to start from."""
    import json
    import tomllib
    from importlib.resources import files

    from agent.config import parse_config, template
    from agent.venues import load_venue, venue_problem

    if config.exists() and not force:
        raise InputError(f"{config} exists already; give --force to replace it")
    check_writable(config)
    changes = given(id=agent_id, venue=venue, symbol=symbol, quantity=quantity, length=length)
    if demo:
        if changes:
            raise InputError("--demo takes no other settings; edit the file afterwards")
        write_file(config, (files("agent") / "demo.toml").read_bytes())
        return print(f"Wrote {config}. Run `ota feed`, then `ota run` and `ota execute` with it.")
    if venue and not symbol and not venue_problem(venue):
        changes["symbol"] = load_venue(venue, "BTC/USD").usual_symbol
    text = template().replace("These are the defaults. ", "")
    for key, value in changes.items():
        line = re.search(rf'^(# )?{key} = ".*?"', text, re.MULTILINE)
        assert line, key
        text = f"{text[: line.start()]}{key} = {json.dumps(value, ensure_ascii=False)}{text[line.end() :]}"
    market = parse_config(tomllib.loads(text)).market
    lot = load_venue(market.venue, market.symbol).bitcoin_lot
    if lot and market.symbol.startswith("BTC/"):
        setting = f'# lot_size = "{lot}"'
        text = text.replace(
            "\n# fee = ", f"\n{setting:<25} # for replays; the daemon asks the exchange for the step\n# fee = "
        )
    write_file(config, text.encode())
    print(f"Wrote {config}. `ota plan` shows what it would do, `ota check` tries it, and `ota run` starts it.")
