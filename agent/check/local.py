"""What the set-up needs on the user's own side: the broker, and a folder for the journals."""

import contextlib
import os
import shutil
import tempfile
from pathlib import Path

from agent.check.account import wants_live
from agent.check.finding import Finding, Verdict, found
from agent.check.shared import Shared
from agent.config import Config
from agent.core.errors import OtaError
from agent.executor.journal import ExecutorJournal
from agent.executor.main import executor_broker, executor_login
from agent.journal.store import SqliteJournal
from agent.mqtt import acl_check
from agent.mqtt.acl_check import round_trip
from agent.mqtt.settings import EMBEDDED, NONE

LEAST_FREE_BYTES = 50_000_000
_PORT_IS_TAKEN = "Another program listens on port"  # how that finding about the embedded broker begins


async def check_broker(config: Config, shared: Shared | None = None) -> list[Finding]:
    """Checks that messages pass through the broker, under the id of the first position that has these logins.

    The executor's side is tried too, if it has a login of its own or trades live.
    """
    logins = config.mqtt, executor_login(config), wants_live(config), "mqtt.embedded_port" in config.stated
    return await (shared or Shared([config])).once(logins, lambda: _try_broker(config))


async def _try_broker(config: Config) -> list[Finding]:
    own, executors, agent = config.mqtt, executor_login(config), config.agent.id
    journal = config.agent.journal_path
    results = {"broker": await round_trip(own, agent, "agent", partner=executors, journal=journal)}
    if "mqtt.embedded_port" not in config.stated and results["broker"][0].text.startswith(_PORT_IS_TAKEN):
        said = f"Another program has port {own.embedded_port}, so `ota run --execute` will take a free one by itself"
        return [found("broker", "ok", said, "Only `ota run` without --execute needs another [mqtt] embedded_port")]
    if own.url not in (NONE, EMBEDDED) and (executors.username != own.username or wants_live(config)):
        try:
            executor_broker(config, wants_live(config))
        except OtaError as error:
            return [_judge("broker", results["broker"]), found("executor's broker", "failed", error)]
        results["executor's broker"] = await round_trip(executors, agent, "executor", partner=own)
    # Two users that read one variable have different passwords in it, each where it runs.
    one_is_in = sum(each[0].verdict == "ok" for each in results.values()) == 1
    shares_variable = one_is_in and executors.username != own.username and not own.password_file
    advice = f"Run this again with {own.password_env} set to the password of that user"
    return [
        found(name, "warning", each[0].text, "The password may be the other user's", advice)
        if shares_variable and each[0].verdict != "ok"
        else _judge(name, each)
        for name, each in results.items()
    ]


def _judge(name: str, results: list[acl_check.AclFinding]) -> Finding:
    faults = [each for each in results if each.verdict in ("failed", "warning")]
    if not faults:
        return found(name, "ok", *(each.text for each in results))
    verdict: Verdict = "failed" if any(each.verdict == "failed" for each in faults) else "warning"
    return found(name, verdict, *(each.text for each in faults))


async def check_journal(config: Config, shared: Shared | None = None) -> list[Finding]:
    """Checks that the journals are sound and that their folder can be written.

    It leaves nothing behind, and can run beside the daemon.
    """
    folder, advice = config.agent.journal_path.parent, "Set [agent] state_dir to a folder that you can write"
    try:
        free_bytes = (shared or Shared([config])).keep(folder, lambda: _try_writing(folder))
        stored = _open_journals(config)
    except OSError as error:
        return [found("journal", "failed", f"The folder {folder} cannot be written: {error.strerror}", advice)]
    except OtaError as error:
        return [found("journal", "failed", error)]
    if free_bytes < LEAST_FREE_BYTES:
        problem = f"The disk of {folder} has only {free_bytes / 1e6:.0f} MB free"
        return [found("journal", "failed", problem, "Make room, since no order goes out unless it can be stored")]
    return [found("journal", "ok", f"The folder {folder} can be written", stored)]


def _try_writing(folder: Path) -> int:
    """Writes a file where the folder is or will be, and gives the bytes that are free there."""
    nearest = next(each for each in (folder, *folder.absolute().parents) if each.exists())
    with tempfile.TemporaryFile(dir=nearest) as file:
        file.write(b"ota")
        file.flush()
        os.fsync(file.fileno())
    return shutil.disk_usage(nearest).free


def _open_journals(config: Config) -> str:
    agent, count = config.agent, 0
    for kind, path in ((SqliteJournal, agent.journal_path), (ExecutorJournal, agent.executor_journal_path)):
        if path.exists():
            with contextlib.closing(kind(path, read_only=True)):
                count += 1
            if not os.access(path, os.W_OK):
                raise OtaError(f"the journal {path} cannot be written by this user. Mend its owner or its permissions")
    return ["It holds no journal yet", "The journal in it is sound", "Both journals in it are sound"][count]
