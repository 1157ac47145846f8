"""The `ota` command. Each command imports what it needs when it runs, so that `ota --help` is quick."""

import atexit
import contextlib
import gc
import os
import sys
from typing import Annotated, NoReturn, TextIO

import typer

from agent.cli import check, control, daemon, execute, plan, reconcile, reports
from agent.core.errors import OtaError, excerpt
from agent.plumbing.notices import shown_by


def _version(wanted: bool) -> None:
    if wanted:
        from importlib.metadata import version

        print(f"ota-agent {version('ota-agent')}")
        raise typer.Exit


def _print_warning(text: str) -> None:
    with contextlib.suppress(OSError):
        print(f"ota: warning: {text}", file=sys.stderr)


def _log_warning(text: str) -> None:
    """Logs a warning.

    It is for the commands that run for long, whose standard error is a log that must never hold them up.
    """
    import structlog

    if structlog.is_configured():
        structlog.get_logger().warning("config_warning", message=text)
    else:
        _print_warning(text)


def _root(
    context: typer.Context,
    _: Annotated[bool, typer.Option("--version", callback=_version, is_eager=True, help="Show the version.")] = False,
) -> None:
    """Sell or buy a coin by a deadline, with a proven limit on how much you can regret the timing.

    If you have something to sell or buy, start with `ota init`: it asks about the job, and writes the config. To
    watch it on past prices first, run `ota replay`.
    """
    context.with_resource(
        shown_by(_log_warning if context.invoked_subcommand in ("run", "execute") else _print_warning)
    )


def build_app(only: str | None = None) -> typer.Typer:
    """Builds the command line.

    If `only` names a built-in command, no other is added, since looking for them takes longer than some take.
    """
    app = typer.Typer(
        callback=_root,
        no_args_is_help=True,
        add_completion=False,
        rich_markup_mode=None,
        pretty_exceptions_enable=False,
    )
    setting_up = plan.plan, daemon.init, check.check
    running = daemon.run, control.status, control.ctl, execute.execute
    commands = *setting_up, *running, reports.report, reports.ledger, reconcile.reconcile
    named = [command for command in commands if command.__name__ == only]
    for command in named or commands:
        app.command()(command)
    if not named:
        from importlib.metadata import entry_points

        for plugin in entry_points(group="ota.commands"):
            app.add_typer(plugin.load())
    return app


def _discarding(number: int) -> TextIO:
    os.dup2(os.open(os.devnull, os.O_WRONLY), number)
    return open(number, "w")


def main() -> None:
    for name in ("stdout", "stderr"):
        if getattr(sys, name) is None:  # it was closed. The next file opened would take its number, and get our logs.
            setattr(sys, name, _discarding(1 if name == "stdout" else 2))
        getattr(sys, name).reconfigure(errors="replace")
    atexit.register(gc.freeze)  # or Python would look through all that it has loaded before it exits
    try:
        build_app(only=next(iter(sys.argv[1:]), None))(prog_name="ota")
    except OtaError as error:
        _exit(error)
    except OSError as error:
        if error.filename is None:
            raise
        # Even asking whether a file exists fails, if its folder may not be entered or its name is too long.
        _exit(OtaError(f"cannot use {excerpt(error.filename, 300)}: {error.strerror}"))


def _exit(error: OtaError) -> NoReturn:
    from agent.plumbing.logs import last_words

    last_words(f"ota: {error}")
    sys.exit(error.exit_status)
