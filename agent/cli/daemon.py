"""`ota run`."""

from pathlib import Path
from typing import Annotated

import typer

from agent.cli.init import init as init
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
