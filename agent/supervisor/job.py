"""The job of one `ota run --execute`, and the rule by which a position is left out of it."""

from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple

from agent.config import Config
from agent.core.errors import InputError, OtaError
from agent.daemon.startup import StartFlags
from agent.supervisor import journals

MOST_WARNINGS = 3  # to the owner, about positions that are refused while others go on. The log has them all.


class Job(NamedTuple):
    """What the supervisor is to run, and how."""

    configs: Sequence[Config]
    live: bool
    flags: StartFlags = StartFlags()
    stay: bool = False  # after the single horizons, wait for a stop signal
    keys: int | None = None  # the socket with the executor's variables
    introduce: bool = True  # at a first start, say what the config means
    where: str = ""  # the files and folders that the configs are from, in words
    left_out: Mapping[str, OtaError] = {}  # by id, why each position that is no longer in `configs` was refused

    @property
    def has_several(self) -> bool:
        return len(self.configs) + len(self.left_out) > 1

    def keeping(self, check: Callable[[Config], object]) -> "Job":
        """The job with only those positions for which `check` raises nothing. See `without`."""
        refusals = {}
        for config in self.configs:
            try:
                check(config)
            except OtaError as error:
                refusals[config.agent.id] = error
        return self.without(refusals)

    def without(self, refusals: Mapping[str, OtaError]) -> "Job":
        """The job without the positions that are refused. The others go on only if one of them has begun, and so has a
        deadline to keep. Otherwise the first refusal is raised, for the owner to mend before anything starts."""
        rest = [config for config in self.configs if config.agent.id not in refusals]
        if refusals and not any(journals.has_begun(config, self.live) for config in rest):
            name, error = next(iter(refusals.items()))
            raise failure(f"{name}: {error}", error.exit_status) if self.has_several else error
        left_out = {name: failure(str(error), error.exit_status) for name, error in refusals.items()}
        return self._replace(configs=rest, left_out={**self.left_out, **left_out})


def not_running(name: str, cause: object) -> str:
    """The owner's warning about a position that is refused while others go on."""
    return (
        f"The position {name} is not running, and the others go on: {str(cause).rstrip('.')}. Start the command again "
        "once that is mended."
    )


def failure(message: str, exit_status: int) -> OtaError:
    """The error that ends a command with this message and status."""
    return (InputError if exit_status == InputError.exit_status else OtaError)(message)
