"""`ota run` and `ota init`."""

import re
from pathlib import Path
from typing import Annotated

import typer

from agent.cli.common import ConfigOption, check_writable, given, write_file
from agent.errors import InputError


def run(config: ConfigOption = None) -> None:
    """Run the agent on live prices. It publishes orders, and trades nothing itself."""
    import asyncio

    from agent.config import load_config
    from agent.logs import configure_logs

    configure_logs()
    settings = load_config(config)
    from agent.daemon.main import run_daemon

    asyncio.run(run_daemon(settings))


def init(
    config: Annotated[Path, typer.Option(metavar="FILE", help="The file to write.")] = Path("config.toml"),
    agent_id: Annotated[str | None, typer.Option("--id", help="The agent's name in MQTT topics.")] = None,
    venue: Annotated[str | None, typer.Option(help="gemini, coinbase, kraken, binance or bitstamp.")] = None,
    symbol: Annotated[str | None, typer.Option(help="Such as BTC/USD.")] = None,
    quantity: Annotated[str | None, typer.Option(help="For each horizon.")] = None,
    length: Annotated[str | None, typer.Option(help="Of a horizon, such as 7d.")] = None,
    force: Annotated[bool, typer.Option("--force", help="Replace an existing file.")] = False,
) -> None:
    """Write a commented config to start from."""
    import json
    import tomllib

    from agent.config import parse_config, template
    from agent.venues import load_venue

    if config.exists() and not force:
        raise InputError(f"{config} exists already; give --force to replace it")
    check_writable(config)
    text = template().replace("These are the defaults. ", "")
    for key, value in given(id=agent_id, venue=venue, symbol=symbol, quantity=quantity, length=length).items():
        line = re.search(rf'^(# )?{key} = ".*?"', text, re.MULTILINE)
        assert line, key
        text = f"{text[: line.start()]}{key} = {json.dumps(value, ensure_ascii=False)}{text[line.end() :]}"
    market = parse_config(tomllib.loads(text)).market
    if market.symbol.startswith("BTC/"):
        lot = load_venue(market.venue, market.symbol).bitcoin_lot
        text = text.replace("\nfee = ", f'\nlot_size = "{lot}"\nfee = ')
        parse_config(tomllib.loads(text))
    write_file(config, text.encode())
    print(f"Wrote {config}. `ota plan` shows what it would do, and `ota run` starts it.")
