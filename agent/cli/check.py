"""`ota check`."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from agent.cli.common import ConfigOption, JsonOption, check_writable, own_files, print_json, write_file
from agent.core.errors import OtaError

if TYPE_CHECKING:
    from agent.check import Finding


def check(
    config: ConfigOption = None,
    as_json: JsonOption = False,
    save: Annotated[
        Path | None,
        typer.Option(metavar="FILE", help="Keep the exchange's frames and replies, without keys, ids or balances."),
    ] = None,
) -> None:
    """Try everything that the config names. Trades nothing, and exits with 1 if a check fails."""
    import asyncio
    import logging

    from agent.check import Capture, run_checks
    from agent.config import load_config
    from agent.plumbing.logs import configure_logs

    configure_logs(logging.CRITICAL)  # whatever would be logged is among the findings
    settings = load_config(config)
    check_writable(save, own_files(config, settings))
    capture = Capture(settings.market)
    findings = asyncio.run(run_checks(settings, capture, (lambda _: None) if as_json else _show))
    failed = [finding.name for finding in findings if not finding.ok]
    if save:
        write_file(save, capture.document(findings))
    if as_json:
        checks = [
            {"name": each.name, "ok": each.ok, "message": each.message, "verdict": each.verdict} for each in findings
        ]
        print_json({"schema": 1, "ok": not failed, "checks": checks})
    else:
        print("Nothing was traded." + (f" The traffic is in {save}." if save else ""))
    if failed:
        raise OtaError(f"these checks failed: {', '.join(failed)}")


def _show(finding: "Finding") -> None:
    verdict = "FAILED" if finding.verdict == "failed" else finding.verdict
    print(f"{verdict:<8}{finding.name}: {finding.message}", flush=True)
