"""`ota report` and `ota ledger`. Both only read, so they can run beside the daemon."""

import sys
from enum import StrEnum
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from agent.cli.common import (
    ConfigsArgument,
    ConfigsOption,
    JsonOption,
    check_writable,
    config_paths,
    load_configs,
    own_files,
    print_json,
    print_table,
    write_file,
)
from agent.core.errors import InputError
from agent.plumbing.notices import warn

if TYPE_CHECKING:
    from agent.config import Config
    from agent.reports.period import Period
    from agent.reports.statement import Statement

MOST_TRADES = 20  # of a section, in the terminal
FromOption = Annotated[str | None, typer.Option("--from", metavar="DATE", help="The first day, month or year.")]
ToOption = Annotated[str | None, typer.Option("--to", metavar="DATE", help="The last day, month or year.")]


class Layout(StrEnum):
    """The formats that `ota ledger` writes."""

    csv = "csv"
    bittytax = "bittytax"
    koinly = "koinly"


def named_paths(config: list[Path] | Path | None, more: list[Path] | None) -> list[Path]:
    """The paths of `--config` and of the arguments. A caller in Python may give one path, as in version 0.1.0."""
    return [*([config] if isinstance(config, Path) else config or ()), *(more or ())]


def _prepare(
    named: list[Path], out: Path | None, first: str | None, last: str | None
) -> tuple[list["Config"], "Period"]:
    """The positions' configs and the range of dates, once the output file has been checked."""
    from agent.reports.period import Period, common_zone
    from agent.reports.records import distinct

    configs = load_configs(named)
    period = Period.parse(first, last, common_zone(each.horizon for each in configs))
    paths = config_paths(named)
    check_writable(out, [*paths, *(path for each in configs for path in own_files(next(iter(paths), None), each))])
    return distinct(configs), period


def report(
    config: ConfigsOption = None,
    out: Annotated[Path | None, typer.Option(metavar="FILE.html", help="Also write one page, with charts.")] = None,
    as_json: JsonOption = False,
    first: FromOption = None,
    last: ToOption = None,
    more: ConfigsArgument = None,
) -> None:
    """Show what each horizon has converted, beside TWAP. It can run beside the daemon."""
    from agent.reports.records import read_positions
    from agent.reports.statement import joint_statement, statement_document

    configs, period = _prepare(named_paths(config, more), out, first, last)
    if out and out.suffix.lower() in (".json", ".csv", ".txt", ".pdf"):
        raise InputError("--out writes an HTML page, so give it a name such as statement.html. --json prints JSON")
    positions, notes = read_positions(configs)
    statement = joint_statement([each.agent.id for each in configs], positions, period, notes)
    if out:
        from agent.reports.page import statement_page

        write_file(out, statement_page(statement))
    if as_json:
        return print_json(statement_document(statement))
    _print_statement(statement)
    if out:
        print(f"The page is in {out}.")


def _print_statement(statement: "Statement") -> None:
    from agent.reports import wording

    print(f"{wording.title(statement)}.", *wording.overview(statement), wording.made(statement), sep="\n")
    if not statement.sections:
        print(wording.when_empty(statement))
    for section in statement.sections:
        print(f"\n{wording.section_title(section, named=not statement.agent)}.")
        print(*wording.prices_in_words(section, statement), sep="\n")
        print_table(wording.header(section), wording.rows(section, statement), whole=True)
        print(*wording.sentences(section, statement), sep="\n")
        if trades := wording.trade_rows(section, statement):
            print()
            print_table(wording.trades_header(section), trades[-MOST_TRADES:], whole=True)
            if len(trades) > MOST_TRADES:
                print(f"These are the last {MOST_TRADES} of {len(trades):,} trades. --out and --json have them all.")
    if skipped := wording.skipped_rows(statement):
        print(f"\n{wording.SKIPPED_TITLE}.")
        print_table(wording.skipped_header(statement), skipped, whole=True)
    print("", *statement.notes, *[wording.METHOD] * bool(statement.sections), sep="\n")


def ledger(
    config: ConfigsOption = None,
    out: Annotated[Path | None, typer.Option(metavar="FILE", help="Default: standard output.")] = None,
    executor: Annotated[bool, typer.Option("--executor", help="From the executor's journal, not the agent's.")] = False,
    layout: Annotated[
        Layout, typer.Option("--format", case_sensitive=False, help="csv has every order, the others only real trades.")
    ] = Layout.csv,
    first: FromOption = None,
    last: ToOption = None,
    more: ConfigsArgument = None,
) -> None:
    """Export orders and their fills as CSV, or real trades for a tax tool. It can run beside the daemon."""
    configs, period = _prepare(named_paths(config, more), out, first, last)
    if layout == Layout.csv:
        from agent.reports.ledger import joint_ledger

        text, cautions = joint_ledger(configs, executor, period.holds)
    else:
        from agent.reports.records import read_positions
        from agent.reports.tax import joint_tax_file

        positions, notes = read_positions(configs, agent=not executor)
        text, cautions = joint_tax_file(layout, [(records, each.market.venue) for each, records in positions], period)
        cautions = [*notes, *cautions]
    for caution in cautions:
        warn(caution)
    if out:  # a spreadsheet needs the byte order mark, and a tax tool may take it for part of the first heading
        write_file(out, text.encode("utf-8-sig" if layout == Layout.csv else "utf-8"))
    else:
        sys.stdout.write(text)
