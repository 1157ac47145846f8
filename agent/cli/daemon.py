"""`ota run`."""

from enum import StrEnum
from pathlib import Path
from typing import Annotated

import typer

from agent.cli.common import load_configs, paths_in_words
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
    named = [*(config or ()), *(more or ())]
    if execute:
        from agent.plumbing.process import holding_sigterm

        with holding_sigterm():
            return _run_both(named, execute, deposits, take_over, convert_now, stay)

    import asyncio

    from agent.daemon.main import run_daemon
    from agent.daemon.startup import StartFlags
    from agent.plumbing.logs import configure_logs

    configure_logs(in_background=True)
    asyncio.run(run_daemon(load_configs(named), StartFlags(take_over, convert_now)))


def _run_both(
    named: list[Path], execute: Execute, deposits: Path | None, take_over: bool, convert_now: bool, stay: bool
) -> None:
    from agent.daemon.startup import StartFlags
    from agent.plumbing.logs import configure_logs
    from agent.supervisor.launch import launch

    configure_logs(in_background=True)
    configs = load_configs(named, {"paper": {"deposits_file": str(deposits.absolute())}} if deposits else None)
    if deposits:
        _check_deposits({config.units.given for config in configs if config.position.from_balance})
    launch(configs, execute == Execute.live, StartFlags(take_over, convert_now), stay, paths_in_words(named))


def _check_deposits(units: set[str]) -> None:
    """Refuses --deposits unless there is just one currency that its amounts can be in. `units` are those of the
    positions that convert a balance."""
    if not units:
        raise InputError('--deposits goes with [position] quantity = "balance"')
    if len(units) > 1:
        raise InputError(
            f"--deposits has amounts of one currency, and the positions convert {' and '.join(sorted(units))}. Set "
            "[paper] deposits_file in each config."
        )
