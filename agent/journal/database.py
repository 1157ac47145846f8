"""A SQLite file that one process owns: WAL, full sync, a format version, and clear errors."""

import contextlib
import sqlite3
import zlib
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Any

from agent.core.errors import InputError, OtaError, excerpt
from agent.plumbing.files import require_file

if TYPE_CHECKING:
    from agent.journal.group_commit import Commit, GroupCommit

# On macOS a plain fsync leaves the data in the drive's cache, where a power cut loses it.
_DURABLE = "PRAGMA synchronous = FULL; PRAGMA fullfsync = ON"
# A process can hold thousands of journals, and the system caches their files anyway. The sizes are in pages of 4 kB.
_SMALL = "PRAGMA wal_autocheckpoint = 200; PRAGMA cache_size = 2; PRAGMA cache_spill = OFF; PRAGMA shrink_memory"


class JournalError(OtaError):
    """The error for a journal that cannot be trusted or written, so nothing more may be ordered."""


class JournalInUse(JournalError):
    """Another process owns the journal."""


class Database:
    """One journal's SQLite file."""

    def __init__(
        self,
        path: Path,
        schema: str,
        version: int,
        read_only: bool = False,
        *,
        migrate: Callable[["Database", sqlite3.Connection], None] | None = None,
        group: "GroupCommit | None" = None,
    ) -> None:
        """Opens the file. `migrate` brings a file of an older format up to `version`, in one transaction. A reader
        leaves the file as it is, and finds its format in `self.version`."""
        self.path, self._group = path, group
        self.unfinished: Commit | None = None  # the last transaction, if it has been left to the group
        with contextlib.ExitStack() as stack, self._errors():
            if not read_only:
                path.parent.mkdir(parents=True, exist_ok=True, mode=0o700)
                self._lock(stack)
                if not path.exists():
                    self._create(schema, version)
            try:
                require_file(path, what="the journal")  # SQLite would wait for ever on a pipe
            except InputError as error:
                raise JournalError(str(error)) from None
            uri = f"{path.absolute().as_uri()}?mode={'ro' if read_only else 'rw'}"
            self._db = sqlite3.connect(
                uri, uri=True, isolation_level=None, check_same_thread=False, cached_statements=12
            )
            stack.callback(self._db.close)
            ((found,),) = self.query("PRAGMA user_version")
            if found > version:
                raise JournalError(
                    f"{path} has format {found}, and this release reads up to {version}: upgrade ota-agent"
                )
            # Without "main", SQLite would open a temporary database too, and keep 100 kB for it.
            if found < 1 or self.query("PRAGMA main.integrity_check(1)") != [("ok",)]:
                raise self.damaged("it is empty or fails its integrity check")
            if not read_only:
                self._db.executescript(f"{_DURABLE}; PRAGMA journal_mode = WAL; {_SMALL}")
            self.version: int = found
            if migrate and found < version and not read_only:
                with self.transaction() as db:
                    migrate(self, db)
                    db.execute(f"PRAGMA user_version = {version}")
                self.version = version
            self.close = stack.pop_all().close

    def query(self, sql: str, *values: object) -> list[Any]:
        self._wait_for_disk()
        with self._errors():
            return self._db.execute(sql, values).fetchall()

    @contextlib.contextmanager
    def transaction(self) -> Iterator[sqlite3.Connection]:
        self._wait_for_disk()
        with contextlib.ExitStack() as stack:
            stack.enter_context(self._errors())
            stack.enter_context(self._db)  # which commits as it is left
            self._db.execute("BEGIN IMMEDIATE")
            yield self._db
            if self._group and self._group.is_gathering:
                self.unfinished = self._group.add(stack.pop_all().close)

    def _wait_for_disk(self) -> None:
        commit, self.unfinished = self.unfinished, None
        if commit:
            commit.require()

    def damaged(self, cause: str) -> JournalError:
        return JournalError(
            f"the journal {self.path} is damaged: {cause}. It is left as it is, and nothing more is ordered. Check on "
            "the exchange what has been converted before you move it away: a new journal starts from nothing."
        )

    def unsealed(self, sealed: bytes) -> bytes:
        if seal(data := sealed[4:]) != sealed:
            raise self.damaged("a record fails its checksum")
        return data

    def _lock(self, stack: contextlib.ExitStack) -> None:
        from agent.journal.lock import Taken, owning  # it needs a POSIX system, which a reader does not

        try:
            stack.enter_context(owning(self.path.with_suffix(".lock")))
        except Taken:
            raise JournalInUse(f"another ota process is already running on {self.path}") from None

    def _create(self, schema: str, version: int) -> None:
        """Creates the file. It is made under another name, so that a file without tables is always damage, never a
        fresh start."""
        draft = self.path.with_suffix(".new")
        for leftover in (draft, Path(f"{self.path}-wal"), Path(f"{self.path}-shm")):
            leftover.unlink(missing_ok=True)
        with contextlib.closing(sqlite3.connect(draft)) as db:
            db.executescript(_DURABLE)
            db.executescript(f"PRAGMA journal_mode = MEMORY; BEGIN; {schema}; PRAGMA user_version = {version}; COMMIT")
            db.execute("PRAGMA journal_mode = WAL")  # later, this would need a rollback journal, and three more syncs
        draft.replace(self.path)

    @contextlib.contextmanager
    def _errors(self) -> Iterator[None]:
        try:
            yield
        except (sqlite3.Error, OSError, UnicodeDecodeError) as error:
            name = getattr(error, "sqlite_errorname", "")
            if isinstance(error, OSError) or name.startswith(_CANNOT_WRITE):
                raise JournalError(
                    f"cannot write the journal {self.path}: {excerpt(error, 160)}. Is the disk full or read-only? "
                    "No order goes out unrecorded; mend it and start again."
                ) from None
            raise self.damaged(excerpt(error)) from None


_CANNOT_WRITE = ("SQLITE_FULL", "SQLITE_IOERR", "SQLITE_READONLY", "SQLITE_CANTOPEN", "SQLITE_BUSY", "SQLITE_PERM")


def seal(data: bytes) -> bytes:
    """A record with a checksum in front. SQLite checks its own structure, but not what a record says."""
    return zlib.crc32(data).to_bytes(4) + data
