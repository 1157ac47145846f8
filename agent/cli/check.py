"""`ota check`."""

from collections import Counter
from collections.abc import Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from agent.cli.common import (
    ConfigsArgument,
    ConfigsOption,
    JsonOption,
    SymbolOption,
    check_writable,
    chosen_configs,
    config_paths,
    own_files,
    print_json,
    write_file,
)
from agent.core.errors import InputError, OtaError
from agent.plumbing.notices import warn

if TYPE_CHECKING:
    from agent.check import Finding
    from agent.config import Config

NAMES_SHOWN = 10  # on a line that has passed


def check(
    config: ConfigsOption = None,
    as_json: JsonOption = False,
    save: Annotated[
        Path | None,
        typer.Option(metavar="FILE", help="Keep the exchange's frames and replies, without keys, ids or balances."),
    ] = None,
    more: ConfigsArgument = None,
    symbol: SymbolOption = None,
    probe: Annotated[
        bool, typer.Option("--probe", help="Also place the smallest order far from the market, find it and cancel it.")
    ] = False,
    yes: Annotated[bool, typer.Option("--yes", "-y", help="With --probe: do not ask first.")] = False,
) -> None:
    """Try everything that the configs name. Places no order without --probe, and exits with 1 if a check fails."""
    import asyncio
    import logging

    from agent.check import Capture, run_checks
    from agent.plumbing.logs import configure_logs

    configure_logs(logging.CRITICAL)  # whatever would be logged is among the findings
    configs, is_overview = chosen_configs(config, more, symbol)
    if yes and not probe:
        warn("--yes is ignored, since only --probe asks a question.")
    if (save or probe) and len(configs) > 1:
        flag = "--probe places the order" if probe else "--save keeps the traffic"
        raise InputError(
            f"{flag} of one position, and these are {len(configs)}; name one config, or choose with --symbol"
        )
    if is_overview and not (save or probe):
        return _check_together(configs, as_json)
    (settings,) = configs
    paths = config_paths([*([config] if isinstance(config, Path) else config or ()), *(more or ())])
    check_writable(save, [*own_files(paths[0] if paths else None, settings), *paths])
    capture = Capture(settings.market)
    show, standing, fields = (lambda _: None) if as_json else _show, "Nothing was traded.", {}
    if probe:
        from agent.cli.probe import run_with_probe

        findings, standing, fields["probe"] = run_with_probe(settings, capture, show, yes)
    else:
        findings = asyncio.run(run_checks(settings, capture, show))
    if save:
        write_file(save, capture.document(findings))
    _end([(each, {}) for each in findings], as_json, standing + f" The traffic is in {save}." * bool(save), fields)


def _check_together(configs: list["Config"], as_json: bool) -> None:
    import asyncio

    from agent.check import check_together

    if twice := [name for name, count in Counter(each.agent.id for each in configs).items() if count > 1]:
        raise InputError(f"two configs have the same [agent] id, {twice[0]}; each needs its own")

    def show(finding: "Finding", ids: list[str]) -> None:
        names = ", ".join(ids)
        if len(ids) == len(configs) > 1:
            names = "all"
        elif len(ids) > NAMES_SHOWN and finding.verdict in ("ok", "skipped"):
            names = f"{len(ids)} positions"
        if not as_json:
            _show(finding, f" ({names})")

    findings = asyncio.run(check_together(configs, show))
    _end([(each, {"position": ids[0] if len(ids) == 1 else None, "positions": ids}) for each, ids in findings], as_json)


def _show(finding: "Finding", whose: str = "") -> None:
    verdict = "FAILED" if finding.verdict == "failed" else finding.verdict
    print(f"{verdict:<8}{finding.name}{whose}: {finding.message}", flush=True)


def _end(
    findings: "list[tuple[Finding, dict[str, object]]]",
    as_json: bool,
    last_line: str = "Nothing was traded.",
    more: "Mapping[str, object] | None" = None,
) -> None:
    """Prints the last line or the document, in which each finding has its further fields. Raises if one has failed."""
    failed = dict.fromkeys(each.name for each, _ in findings if not each.ok)
    if as_json:
        checks = [
            {"name": each.name, "ok": each.ok, "message": each.message, "verdict": each.verdict, **fields}
            for each, fields in findings
        ]
        print_json({"schema": 1, "ok": not failed, "checks": checks, **(more or {})})
    else:
        print(last_line)
    if failed:
        raise OtaError(f"these checks failed: {', '.join(failed)}")
