"""The supervisor of `ota run --execute`, from taking its locks to the outcome of each position."""

import contextlib
import os
import time
from collections.abc import AsyncIterator, Collection, Mapping, Sequence

import structlog

from agent.config import Config
from agent.core.errors import InputError, OtaError, excerpt
from agent.core.modes import in_words
from agent.mqtt.position_lock import SecondCommand, position_lock
from agent.mqtt.run_lock import LOCK_S, RunLock
from agent.output.config_summary import summarize_config
from agent.plumbing.logs import tell
from agent.plumbing.process import announce_ready, service
from agent.supervisor import journals
from agent.supervisor.broker import private_broker
from agent.supervisor.child import Loader
from agent.supervisor.job import MOST_WARNINGS, failure, not_running
from agent.supervisor.job import Job as Job
from agent.supervisor.parts import HEAD_START_S as HEAD_START_S
from agent.supervisor.parts import Parts

log = structlog.get_logger()


async def supervise(job: Job, others: Sequence[tuple[str, Loader]] = ()) -> None:
    """Runs the agent and the executor until a stop signal, or until every position has had its single horizon or is
    refused. `others` are further parts, by their roles."""
    async with service(is_ready=False, on_hangup=True) as stop:
        async with contextlib.AsyncExitStack() as stack:
            job, run_locks = _take_run_locks(job, stack)
            await stack.enter_async_context(_telling_of_failure(job.configs))
            if not job.live:
                job = job.keeping(journals.require_not_real)
            job = job.keeping(lambda config: _take_position_lock(config, stack))
            job, warnings = await stack.enter_async_context(private_broker(job, run_locks))
            begun = {config.agent.id for config in job.configs if journals.has_begun(config, job.live)}
            if job.introduce:
                _introduce(job, begun)
            parts = Parts(job, begun, [*warnings, *_report_left_out(job.left_out)])
            is_over = await parts.run(others, stop)
        if not is_over:
            return _say_what_is_left(job.configs)
        try:
            _give_verdicts(job, parts.refused)
        except OtaError as error:
            if not job.stay or len(parts.refused) == len(job.configs):
                raise
            log.error("not_converted", message=str(error))
        if job.stay:
            announce_ready()
            over = "The horizons are over" if job.has_several else "The horizon is over"
            log.info("staying", message=f"{over}, and nothing more is traded. Stop this command.")
            await stop.wait()


def _take_run_locks(job: Job, stack: contextlib.AsyncExitStack) -> tuple[Job, dict[str, RunLock]]:
    """Gives the job with the positions whose locks it has got, and those locks by id. Only the first lock that is held
    is waited for in full, or a second command for a large folder would take minutes to be refused."""
    run_locks: dict[str, RunLock] = {}
    patience_s = LOCK_S

    def take(config: Config) -> None:
        nonlocal patience_s
        try:
            run_locks[config.agent.id] = stack.enter_context(RunLock(config.agent.journal_path, patience_s))
        except OtaError:
            patience_s = LOCK_S / 100
            raise

    return job.keeping(take), run_locks


def _take_position_lock(config: Config, stack: contextlib.AsyncExitStack) -> None:
    try:
        stack.enter_context(position_lock(config.mqtt, config.agent.id))
    except SecondCommand as error:  # starting again would only fight that command
        raise InputError(str(error)) from None


@contextlib.asynccontextmanager
async def _telling_of_failure(configs: Sequence[Config]) -> AsyncIterator[None]:
    """Sends the owner a message about an error that ends the block, once for all positions that have the same [notify]
    section. The agent tells of its own failures, but not of one that the executor or we have had."""
    try:
        yield
    except OtaError as error:
        from agent.notify.service import report_refusal

        with_journals = [config for config in configs if os.path.exists(config.agent.journal_path)]
        for config in {config.notify: config for config in reversed(with_journals)}.values():
            await report_refusal(config, str(error))
        raise


def _introduce(job: Job, begun: Collection[str]) -> None:
    """Says what the config of each first start means."""
    lines: list[str] = []
    for config in job.configs:
        if config.agent.id not in begun and journals.is_readable(config):
            mode = journals.mode_of(config, job.live)
            which = f" of {config.agent.id}" if job.has_several else ""
            lines.append(f"First start{which}, {'with REAL MONEY' if mode == 'live' else in_words(mode)}.")
            lines += summarize_config(config, time.time_ns() // 1000)
    tell(*lines)


def _report_left_out(left_out: Mapping[str, OtaError]) -> list[str]:
    """Logs the positions that were refused while others go on, and gives the warnings for their owner."""
    warnings = []
    for name, error in left_out.items():
        log.error("position_refused", agent=name, cause=str(error))
        warnings.append(not_running(name, error))
    if more := list(left_out)[MOST_WARNINGS:]:
        warnings[MOST_WARNINGS:] = [f"These positions are not running either: {excerpt(', '.join(more), 400)}."]
    return warnings


def _give_verdicts(job: Job, refused: Mapping[str, OtaError]) -> None:
    """Prints the outcome of each position, and raises unless all have converted."""
    if not job.has_several:
        return tell(journals.verdict(job.configs[0], job.live))
    errors = {
        name: failure(f"it was refused: {error}", error.exit_status)
        for name, error in {**job.left_out, **refused}.items()
    }
    lines: dict[str, object] = {}
    for config in job.configs:
        name = config.agent.id
        try:
            lines[name] = errors.get(name) or journals.verdict(config, job.live)
        except OtaError as error:
            lines[name] = errors[name] = error
    tell(*(f"{name}: {line}" for name, line in {**lines, **errors}.items()))
    if errors:
        message = f"positions that have not converted: {excerpt(', '.join(errors), 400)}"
        raise failure(message, max(error.exit_status for error in errors.values()))


def _say_what_is_left(configs: Sequence[Config]) -> None:
    if count := sum(map(journals.awaited_orders, configs)):
        message = "Orders without a report may have traded. The next start finds out, and trades none twice."
        log.warning("stopped", awaited_orders=count, message=message)
    else:
        log.info("stopped")
