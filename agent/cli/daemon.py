"""`ota run`."""

from enum import StrEnum
from pathlib import Path
from typing import Annotated

import typer

from agent.cli.common import config_paths
from agent.cli.init import init as init
from agent.core.errors import InputError


class Execute(StrEnum):
    """How `ota run --execute` trades."""

    paper = "paper"
    live = "live"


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
    execute: Annotated[
        Execute | None, typer.Option(case_sensitive=False, help="Run the executor too, and trade the orders.")
    ] = None,
    deposits: Annotated[
        Path | None, typer.Option(metavar="FILE", help="With --execute paper: a CSV of time,amount.")
    ] = None,
    stay: Annotated[
        bool, typer.Option("--stay", help="With --execute: do not exit after a single horizon. For services.")
    ] = False,
) -> None:
    """Run the agent on live prices, one position a config. Without --execute, it only publishes its orders."""
    if deposits and execute != Execute.paper:
        raise InputError("--deposits goes with --execute paper; a real account has its own deposits")
    if stay and not execute:
        raise InputError("--stay goes with --execute")
    paths = config_paths([*(config or ()), *(more or ())])
    if execute and len(paths) > 1:
        raise InputError(
            f"--execute runs one position, and {len(paths)} configs were given. Start one command for each, with its "
            "own [agent] id, [mqtt] embedded_port and keys."
        )
    if execute:
        from agent.plumbing.process import holding_sigterm

        with holding_sigterm():
            return _run_both(paths[0] if paths else None, execute, deposits, take_over, convert_now, stay)

    import asyncio

    from agent.config import load_config
    from agent.daemon.main import run_daemon
    from agent.daemon.startup import StartFlags
    from agent.plumbing.logs import configure_logs

    configure_logs(in_background=True)
    asyncio.run(
        run_daemon([load_config(path) for path in paths] or [load_config()], StartFlags(take_over, convert_now))
    )


def _run_both(
    path: Path | None, execute: Execute, deposits: Path | None, take_over: bool, convert_now: bool, stay: bool
) -> None:
    from agent.config import load_config
    from agent.daemon.startup import StartFlags
    from agent.plumbing.logs import configure_logs
    from agent.supervisor.launch import launch

    configure_logs(in_background=True)
    config = load_config(path, {"paper": {"deposits_file": str(deposits.absolute())}} if deposits else None)
    if deposits and not config.position.from_balance:
        raise InputError('--deposits goes with [position] quantity = "balance"')
    launch(config, execute == Execute.live, StartFlags(take_over, convert_now), stay)
