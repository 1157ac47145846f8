"""`ota init`."""

import re
from pathlib import Path
from typing import Annotated

import typer

from agent.cli.common import check_writable, given, write_file
from agent.core.errors import InputError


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
