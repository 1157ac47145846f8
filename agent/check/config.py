"""What the config itself says, where that may not be what its owner meant."""

import contextlib

from agent.check.finding import Finding, found
from agent.check.shared import Shared
from agent.config import Config
from agent.config.ignored import ignored
from agent.config.percentages import percent_warnings
from agent.core.errors import OtaError
from agent.core.opener import first_misfit
from agent.core.schedule import make_schedule
from agent.daemon.baskets import overlaps
from agent.journal.store import SqliteJournal
from agent.output.waiting_changes import OpenTerms, waiting_changes
from agent.plumbing.clock import WallClock


async def check_config(config: Config, shared: Shared | None = None) -> list[Finding]:
    """Checks the config for likely slips. A config that raises no question gets no line."""
    doubted, unused = percent_warnings(config), ignored(config)
    findings = [found("shares", "failed", *doubted)] if doubted else []
    if problem := _first_misfit(config):
        findings.append(found("rate", "failed", problem))
    shared = shared or Shared([config])
    if overlap := shared.keep("overlaps", lambda: overlaps(shared.configs, WallClock().now_us())).get(config.agent.id):
        findings.append(
            found("basket", "failed" if overlap.is_refusal else "warning", f"The position {overlap.message}")
        )
    if waiting := _waiting_changes(config):
        findings.append(found("changes", "warning", *waiting))
    return findings + ([found("unused keys", "warning", *unused)] if unused else [])


def _waiting_changes(config: Config) -> list[str]:
    with contextlib.suppress(OtaError, OSError):
        if config.agent.journal_path.exists():
            with contextlib.closing(SqliteJournal(config.agent.journal_path, read_only=True)) as journal:
                if horizon := journal.state.horizon:
                    return waiting_changes(config, OpenTerms.of(horizon))
    return []


def _first_misfit(config: Config) -> str | None:
    """Why a first start would be refused for its limits on the rate. A position that has begun is not."""
    with contextlib.suppress(OtaError, OSError):
        if config.agent.journal_path.exists():
            with contextlib.closing(SqliteJournal(config.agent.journal_path, read_only=True)) as journal:
                if journal.state.used_until_us is not None:
                    return None
    now_us = WallClock().now_us()
    schedule = make_schedule(config.horizon, now_us)
    return first_misfit(config, schedule, schedule.first_start_us, now_us)
