"""`make bench`. Every figure is set against a floor that is measured in the same run."""

import subprocess
import sys
import time
from typing import NamedTuple


class Figure(NamedTuple):
    name: str
    measured: str
    floor: str
    value: float
    at_most: float | None = None
    at_least: float | None = None
    unit: str = "×"

    @property
    def met(self):
        return (self.at_most is None or self.value <= self.at_most) and (
            self.at_least is None or self.value >= self.at_least
        )


def best_times(*works, rounds=5):
    """The fastest run of each, taken in turns so that a busy machine slows all alike."""
    best = [float("inf")] * len(works)
    for _ in range(rounds):
        for index, work in enumerate(works):
            began = time.perf_counter()
            work()
            best[index] = min(best[index], time.perf_counter() - began)
    return best


def run(*command):
    """Runs a command, and gives its peak memory in MB."""
    # A child's peak starts from its parent's size, so a small process stands in between.
    launcher = (
        "import os, subprocess, sys; child = subprocess.Popen(sys.argv[1:], stdout=subprocess.DEVNULL); "
        "_, status, usage = os.wait4(child.pid, 0); print(usage.ru_maxrss); sys.exit(status > 0)"
    )
    done = subprocess.run([sys.executable, "-S", "-c", launcher, *map(str, command)], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    return int(done.stdout) * 1024 / 1e6
