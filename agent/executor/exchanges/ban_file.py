"""The file that keeps an exchange's ban over a restart, since each request during a ban can lengthen it."""

import contextlib
import hashlib
import time
from pathlib import Path

SHORTEST_S = 10  # a shorter wait is over before a new process has made a request


class BanFile:
    """One key's ban at one address. It is kept as far as the folder allows, and a file that cannot be read is none."""

    def __init__(self, folder: Path, address: str, key: str) -> None:
        self._path = folder / f"ban-{hashlib.sha256(f'{address} {key}'.encode()).hexdigest()[:12]}.txt"

    def keep(self, wait_s: float) -> None:
        if wait_s >= SHORTEST_S:
            with contextlib.suppress(OSError):
                self._path.parent.mkdir(parents=True, exist_ok=True)
                self._path.write_text(f"{time.time():.0f} {wait_s:.0f}\n")

    def left_s(self) -> float:
        """What is left of it. A clock that has been set back cannot make that longer than the ban was."""
        with contextlib.suppress(OSError, ValueError):
            since_s, wait_s = map(int, self._path.read_text().split())
            if (left_s := min(wait_s, since_s + wait_s - time.time())) > 0:
                return left_s
            self._path.unlink()
        return 0.0
