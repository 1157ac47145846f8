"""`ota report` and `ota ledger`. Both only read, so they can run beside the daemon."""

import sys
from enum import StrEnum
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from agent.cli.common import ConfigOption, JsonOption, check_writable, own_files, print_json, print_table, write_file
from agent.core.errors import InputError
from agent.plumbing.notices import warn

if TYPE_CHECKING:
    from agent.reports.statement import Statement

FromOption = Annotated[str | None, typer.Option("--from", metavar="DATE", help="The first day, month or year.")]
ToOption = Annotated[str | None, typer.Option("--to", metavar="DATE", help="The last day, month or year.")]


class Layout(StrEnum):
    """The formats that `ota ledger` writes."""

    csv = "csv"
    bittytax = "bittytax"
    koinly = "koinly"


def report(
    config: ConfigOption = None,
    out: Annotated[Path | None, typer.Option(metavar="FILE.html", help="Also write one page, with charts.")] = None,
    as_json: JsonOption = False,
    first: FromOption = None,
    last: ToOption = None,
) -> None:
    """Show what each horizon has converted, beside TWAP. It can run beside the daemon."""
    from agent.config import load_config
    from agent.output.amounts import zone_of
    from agent.reports.period import Period
    from agent.reports.records import read_records
    from agent.reports.statement import make_statement, statement_document

    settings = load_config(config)
    period = Period.parse(first, last, zone_of(settings.horizon))
    check_writable(out, own_files(config, settings))
    if out and out.suffix.lower() in (".json", ".csv", ".txt", ".pdf"):
        raise InputError("--out writes an HTML page, so give it a name such as statement.html. --json prints JSON")
    statement = make_statement(settings, read_records(settings), period)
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

    print(f"{wording.title(statement)}.")
    if not statement.sections:
        print(wording.when_empty(statement))
    for section in statement.sections:
        print(f"\n{wording.section_title(section)}.")
        print_table(wording.header(section), wording.rows(section, statement), whole=True)
        print(*wording.sentences(section, statement), sep="\n")
    print("", *statement.notes, *[wording.METHOD] * bool(statement.sections), sep="\n")


def ledger(
    config: ConfigOption = None,
    out: Annotated[Path | None, typer.Option(metavar="FILE", help="Default: standard output.")] = None,
    executor: Annotated[bool, typer.Option("--executor", help="From the executor's journal, not the agent's.")] = False,
    layout: Annotated[
        Layout, typer.Option("--format", case_sensitive=False, help="csv has every order, the others only real trades.")
    ] = Layout.csv,
    first: FromOption = None,
    last: ToOption = None,
) -> None:
    """Export orders and their fills as CSV, or real trades for a tax tool. It can run beside the daemon."""
    from agent.config import load_config
    from agent.output.amounts import zone_of
    from agent.reports.period import Period

    settings = load_config(config)
    period = Period.parse(first, last, zone_of(settings.horizon))
    check_writable(out, own_files(config, settings))
    if layout == Layout.csv:
        from agent.reports.ledger import ledger_csv

        path = settings.agent.executor_journal_path if executor else settings.agent.journal_path
        if not path.exists():
            raise InputError(
                f"there is no journal at {path}; has `ota {'execute' if executor else 'run'}` run with this config?"
            )
        text = ledger_csv(path, executor, period.holds)
    else:
        from agent.reports.records import read_records
        from agent.reports.tax import tax_file

        text, cautions = tax_file(layout, read_records(settings, agent=not executor), period, settings.market.venue)
        for caution in cautions:
            warn(caution)
    if out:  # a spreadsheet needs the byte order mark, and a tax tool may take it for part of the first heading
        write_file(out, text.encode("utf-8-sig" if layout == Layout.csv else "utf-8"))
    else:
        sys.stdout.write(text)
