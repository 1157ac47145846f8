"""The one source of chance in waits and retries. A simulation seeds it, so that its failures can be repeated."""

import random

JITTER = random.Random()
