"""Group commits, which let the commits of many journals wait for the disk at the same time, and not one after
another."""

import contextlib
import threading
from collections import deque
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor

THREADS = 8
MOST_OPEN = 64  # transactions. Each holds its pages in memory until it is committed.


class Commit:
    """A transaction that has been written, and is not on disk yet."""

    def __init__(self, end: Callable[[], None]) -> None:
        self._end: Callable[[], None] | None = end
        self._failure: Exception | None = None
        self._lock = threading.Lock()

    def finish(self) -> None:
        """Takes it to the disk, unless that has been tried. If another thread is at it, this waits for that one."""
        with self._lock:
            end, self._end = self._end, None
            try:
                if end:
                    end()
            except Exception as error:  # noqa: BLE001  it is its journal's to raise, and must not stop the others
                self._failure = error

    def require(self) -> None:
        """Returns once it is on disk, and raises if it never will be."""
        self.finish()
        if self._failure:
            raise self._failure


class GroupCommit:
    """A group of transactions that go to the disk together. Inside `gathering`, transactions are written as usual and
    left open. The block ends by committing them all, in several threads. It must not hold an `await`: nothing can be
    published while the event loop stands still, and that is what keeps an order from going out before it is stored."""

    def __init__(self) -> None:
        self.is_gathering = False
        self._pool = ThreadPoolExecutor(THREADS, thread_name_prefix="commit")
        self._commits: list[Commit] = []
        self._afterwards: list[Callable[[], None]] = []

    @contextlib.contextmanager
    def gathering(self) -> Iterator[None]:
        assert not self.is_gathering
        self.is_gathering = True
        try:
            yield
        finally:
            self.is_gathering = False
            self._finish_together()
            callbacks, self._afterwards = self._afterwards, []
            for callback in callbacks:
                callback()

    def add(self, end: Callable[[], None]) -> Commit:
        if len(self._commits) >= MOST_OPEN:
            self._finish_together()
        self._commits.append(commit := Commit(end))
        return commit

    def afterwards(self, callback: Callable[[], None]) -> None:
        """Has a function called as the block ends. It must not raise."""
        self._afterwards.append(callback)

    def close(self) -> None:
        self._pool.shutdown()

    def _finish_together(self) -> None:
        commits, self._commits = self._commits, []
        queue = deque(commits)
        with contextlib.suppress(RuntimeError):  # no thread can be had, so this one does it all
            for _ in range(min(THREADS, len(commits) - 1)):
                self._pool.submit(_finish_all, queue)
        _finish_all(queue)
        for commit in commits:
            commit.finish()


def _finish_all(queue: deque[Commit]) -> None:
    with contextlib.suppress(IndexError):
        while True:
            queue.popleft().finish()
