"""The one source of chance in waits and retries. A simulation seeds it, so that its failures can be repeated."""

import random

JITTER = random.Random()


def random_name() -> str:
    """A random name, for telling one journal or process from another. It is no secret."""
    return f"{JITTER.getrandbits(64):016x}"
