"""The agent and the executor of one command: which starts when, what is restarted, and what ends them."""

import asyncio
import contextlib
import functools
import os
from collections.abc import Collection, Sequence

from msgspec.structs import replace

from agent.config import Config
from agent.core.errors import InputError, OtaError
from agent.mqtt.settings import EMBEDDED
from agent.plumbing.process import announce_ready
from agent.plumbing.tasks import alongside, first_of
from agent.supervisor import journals, work
from agent.supervisor.child import Loader
from agent.supervisor.job import MOST_WARNINGS, Job, failure, not_running
from agent.supervisor.process import ExitStatus, Permit, SupervisedProcess
from agent.supervisor.secrets import environment_without_keys

HEAD_START_S = 5  # for an executor to tell the broker what it has served, once the position has begun


class Parts:
    """The one agent and the one executor that serve all positions of a job.

    `begun` are the ids of those that had begun before this command. The agent passes the `warnings` on to the owner.
    """

    def __init__(self, job: Job, begun: Collection[str], warnings: Sequence[str] = ()) -> None:
        self._job, self._begun = job, set(begun)
        self._warnings, self._told = list(warnings), 0  # the last agent was given so many of them
        self._environment = environment_without_keys(*job.configs)
        self._agent = SupervisedProcess("agent", self._environment, on_refusal=self._on_agents_refusal)
        keys = () if job.keys is None else (job.keys,)
        self._executor = SupervisedProcess("executor", self._environment, keys, self._on_executors_refusal)
        self._none_is_left = asyncio.Event()  # after a refusal
        self.refused: dict[str, OtaError] = {}  # by id, the positions that a part has stopped for good

    async def run(self, others: Sequence[tuple[str, Loader]], stop: asyncio.Event) -> bool:
        """Keeps the parts running, and says whether every position is done or refused. The executor stops first:
        trading ends at once, and the agent is still there to book its last reports."""
        extras = {SupervisedProcess(role, self._environment): load for role, load in others}
        try:
            async with alongside(self._announce_ready()):
                await first_of(
                    stop.wait(),
                    self._none_is_left.wait(),
                    self._executor.keep_running(self._load_executor, self._executor_is_over),
                    self._agent.keep_running(self._load_agent, self._agent_is_over, self._let_positions_begin),
                    *(part.keep_running(functools.partial(extras.__getitem__, part), _refuses) for part in extras),
                )
        finally:
            for part in (self._executor, self._agent, *extras):
                await part.stop()
            if self._job.keys is not None:
                os.close(self._job.keys)
        return not self._unfinished

    @property
    def _admitted(self) -> list[Config]:
        return [config for config in self._job.configs if config.agent.id not in self.refused]

    @property
    def _unfinished(self) -> list[Config]:
        return [config for config in self._admitted if config.agent.id not in self._agent.done]

    def _first_starts(self, configs: Sequence[Config], part: SupervisedProcess) -> set[str]:
        """The ids for which the part's next start is a first live one."""
        return _ids(configs) - self._begun - part.was_online if self._job.live else set()

    def _load_executor(self) -> Loader:
        job, configs = self._job, self._admitted
        first_starts, with_agent = self._first_starts(configs, self._executor), _ids(configs) - self._agent.was_online
        return functools.partial(work.executor, configs, job.live, job.keys, first_starts, bool(with_agent), job.where)

    def _load_agent(self) -> Loader:
        """The loader for the agent's next start. To the agent, our broker is one like any other."""
        configs = [
            each.with_sections(mqtt=replace(each.mqtt, url=str(each.mqtt.address)))
            if each.mqtt.url == EMBEDDED
            else each
            for each in self._unfinished
        ]
        first_starts, restarted = self._first_starts(configs, self._agent), set(self._agent.was_online)
        if self._agent.has_connected:
            del self._warnings[: self._told]
        self._told = len(self._warnings)
        return functools.partial(work.agent, configs, self._job.flags, first_starts, restarted, list(self._warnings))

    async def _let_positions_begin(self, permit: Permit) -> None:
        """Lets each position begin in the agent. A new one waits for an executor that can trade it. One that has begun
        has deadlines to keep."""

        async def let_begin(config: Config) -> None:
            name = config.agent.id
            has_begun = name in self._begun or (
                name in self._agent.was_online and journals.has_begun(config, self._job.live)
            )
            with contextlib.suppress(TimeoutError):
                async with asyncio.timeout(HEAD_START_S if has_begun else None):
                    await self._executor.online[name].wait()
            permit(name)

        await asyncio.gather(*map(let_begin, self._unfinished))

    async def _announce_ready(self) -> None:
        await self._agent.working.wait()
        announce_ready()

    def _on_agents_refusal(self, name: str, ending: ExitStatus) -> None:
        """Takes a position that the agent has refused from the executor too. Its orders may be a second daemon's, or
        those of a journal that is lost."""
        self._refuse(name, ending, self._executor)

    def _on_executors_refusal(self, name: str, ending: ExitStatus) -> None:
        """Takes a position that the executor has refused from the agent too, which tells the owner."""
        if len(self._warnings) < MOST_WARNINGS:
            self._warnings.append(not_running(name, ending))
        self._refuse(name, ending, self._agent)

    def _refuse(self, name: str, ending: ExitStatus, other_part: SupervisedProcess) -> None:
        if name not in self._agent.done:
            self.refused.setdefault(name, failure(str(ending), ending.status))
            (other_part.restart if self._unfinished else self._none_is_left.set)()

    def _agent_is_over(self, ending: ExitStatus) -> bool:
        """Whether the agent stays stopped. Once a position has begun, it does only if all are done or refused."""
        if not (unfinished := self._unfinished):
            return True
        try:
            return _refuses(ending, is_starting=not (self._agent.working.is_set() or self._begun))
        except OtaError as error:
            if len(unfinished) == len(self._job.configs) and not self._job.left_out:
                raise
            self.refused |= dict.fromkeys(_ids(unfinished), error)  # the others still get their verdicts
            return True

    def _executor_is_over(self, ending: ExitStatus) -> bool:
        """Whether the executor stays stopped. After a reboot the exchange may be out of reach for a while, so it keeps
        trying once a position has begun."""
        if self._none_is_left.is_set():
            return True
        return _refuses(ending, is_starting=not (self._executor.was_online or self._begun))


def _ids(configs: Sequence[Config]) -> set[str]:
    return {config.agent.id for config in configs}


def _refuses(ending: ExitStatus, is_starting: bool = True) -> bool:
    """Raises for what a restart cannot mend: a refusal, or any failure of a part that has never got going."""
    if ending.status == InputError.exit_status or (is_starting and ending.status > 0):
        raise failure(str(ending), ending.status)
    return False
