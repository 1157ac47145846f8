"""The check that one process can run a list of positions together."""

import resource
from collections import Counter
from collections.abc import Sequence

from agent.config import Config
from agent.core.errors import InputError, excerpt

MAX_POSITIONS = 2000
FILES_FOR_EACH = 7


def make_room_for(configs: Sequence[Config], files_for_each: int = FILES_FOR_EACH) -> None:
    """Raises the limit of open files as far as the positions need. Raises InputError if they cannot run together."""
    if len(configs) > MAX_POSITIONS:
        raise InputError(f"one process runs at most {MAX_POSITIONS:,} positions; start several")
    ids = Counter(config.agent.id for config in configs)
    folders = Counter(config.record.ticks_dir for config in configs if config.record.ticks_dir)
    for key, counts in (("[agent] id", ids), ("[record] ticks_dir", folders)):
        if twice := [name for name, count in counts.items() if count > 1]:
            raise InputError(f"two configs have the same {key}, {excerpt(twice[0], 200)}; each needs its own")
    needed = 100 + sum(files_for_each + config.mqtt.home_assistant for config in configs)  # that has its own connection
    soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
    if soft != resource.RLIM_INFINITY and soft < needed:
        try:
            resource.setrlimit(resource.RLIMIT_NOFILE, (needed, hard))
        except (ValueError, OSError):
            raise InputError(f"{len(configs)} positions need {needed} open files, and the limit is {hard}") from None
