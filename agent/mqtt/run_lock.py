"""The run lock, which keeps the embedded broker of `ota run --execute` to the user who runs it.

The broker asks for a password that is made anew for each run, and kept in a file that only this user can read. Anyone
can listen on the port once the run has ended, so a lock on a second file says whether the broker is still ours.
"""

import contextlib
import fcntl
import os
import secrets
import stat
import time
from pathlib import Path
from typing import Self

from msgspec.structs import replace

from agent.core.errors import InputError, OtaError
from agent.mqtt.settings import EMBEDDED, MqttSettings

USER = "ota"
LOCK_S = 1.0  # `ota status` holds the lock for a moment, to see whether it is free


def _paths(journal: Path) -> tuple[Path, Path]:
    """The paths of the lock and the password. No id holds a '+'."""
    return journal.with_name(f"{journal.stem}+run.lock"), journal.with_name(f"{journal.stem}+run.password")


def new_password() -> str:
    return secrets.token_hex(32)


def _login(settings: MqttSettings, password_path: Path) -> MqttSettings:
    return replace(settings, username=USER, password_file=str(password_path))


class RunLock:
    """One run's hold on a position. The password's file outlasts it, empty or out of date, and so tells later commands
    not to trust whatever then listens on the port."""

    def __init__(self, journal: Path, patience_s: float = LOCK_S) -> None:
        self._journal, self._patience_s = journal, patience_s
        self._lock_path, self.password_path = _paths(journal)
        self._password: str | None = None

    def __enter__(self) -> Self:
        folder = self._journal.parent
        try:
            folder.mkdir(parents=True, exist_ok=True, mode=0o700)
            _require_private(folder)
            self._lock = os.open(self._lock_path, os.O_RDWR | os.O_CREAT | os.O_NOFOLLOW, 0o600)
            give_up_s = time.monotonic() + self._patience_s
            while not _takes(self._lock, fcntl.LOCK_EX):
                if time.monotonic() > give_up_s:
                    os.close(self._lock)
                    raise InputError(f"another ota process is already running on {self._journal}. Stop that one first.")
                time.sleep(0.01)
            self._empty_password()
            os.ftruncate(self._lock, 0)
        except OSError as error:  # a folder that holds a journal is no mistake in the config, so this may pass
            kind = OtaError if os.path.exists(self._journal) else InputError
            raise kind(f"cannot use the state folder {folder}: {error.strerror}") from None
        return self

    def __exit__(self, *_: object) -> None:
        with contextlib.suppress(OSError):
            self._empty_password()
        os.close(self._lock)

    def new_password(self) -> str:
        self._password = new_password()
        return self._password

    def publish_password(self, spare_port: int | None = None, password: str | None = None) -> None:
        """Writes the password's file, which may be done only once the broker has its port. A `spare_port`, on which it
        listens in place of the config's, goes into the lock's file. Positions that share a broker give its
        `password`."""
        password = password or self._password
        assert password
        try:
            if spare_port:
                os.pwrite(self._lock, str(spare_port).encode(), 0)
            self._write(password)
        except OSError as error:
            raise OtaError(f"cannot write {self.password_path}: {error.strerror}") from None

    def login(self, settings: MqttSettings) -> MqttSettings:
        return _login(settings, self.password_path)

    def _empty_password(self) -> None:
        if self.password_path.exists():
            self._write("")

    def _write(self, text: str) -> None:
        """Writes the password's file. It is always a new file, which nobody else can have opened."""
        draft = self.password_path.with_suffix(".draft")
        draft.unlink(missing_ok=True)
        with open(os.open(draft, os.O_WRONLY | os.O_CREAT | os.O_EXCL, 0o600), "w") as file:
            file.write(text)
        draft.replace(self.password_path)


def _require_private(folder: Path) -> None:
    """Raises InputError for a state folder that others can write to. Whoever can put a journal there can put orders in
    it."""
    found = folder.stat()
    if found.st_mode & stat.S_IWOTH:
        raise InputError(
            f"every user can write to the state folder {folder}, and so could plant orders in it. Run "
            "`chmod o-w` on it, or set [agent] state_dir to a folder of your own."
        )
    if found.st_uid not in (0, os.geteuid()):
        raise InputError(
            f"the state folder {folder} belongs to another user, who could plant orders in it. Run this as that "
            "user, or set [agent] state_dir to a folder of your own."
        )


def _takes(lock: int, kind: int) -> bool:
    try:
        fcntl.flock(lock, kind | fcntl.LOCK_NB)
    except BlockingIOError:
        return False
    return True


def _is_held(lock_path: Path) -> bool:
    with contextlib.suppress(FileNotFoundError), lock_path.open("rb") as lock:
        return not _takes(lock.fileno(), fcntl.LOCK_SH)
    return False


def running_login(settings: MqttSettings, journal: Path) -> MqttSettings | None:
    """The settings with the login of the `ota run --execute` that serves this journal now, if one does."""
    lock_path, password_path = _paths(journal)
    with contextlib.suppress(OSError):
        if settings.url == EMBEDDED and _is_held(lock_path) and password_path.stat().st_size:
            spare_port = lock_path.read_bytes()
            port = int(spare_port) if spare_port.isdigit() else settings.embedded_port
            return _login(replace(settings, embedded_port=port), password_path)
    return None


def owners_login(settings: MqttSettings, journal: Path) -> MqttSettings:
    """How to reach the daemon of this journal. Raises if an answer could only come from an impostor."""
    if login := running_login(settings, journal):
        return login
    password_path = _paths(journal)[1]
    if settings.url != EMBEDDED or not os.path.exists(password_path):
        return settings
    if not os.access(password_path, os.R_OK):
        raise OtaError(f"only the user who runs `ota run --execute` can reach it, since {password_path} is private")
    raise OtaError(
        f"the agent {journal.stem!r} is not running. `ota run --execute paper` or `live` starts it, with the same "
        "config, and `ota report` shows what it has done so far."
    )


def forget_login(journal: Path) -> None:
    """Removes the password's file, for a plain `ota run`, whose broker is open to all."""
    lock_path, password_path = _paths(journal)
    with contextlib.suppress(OSError):
        if not _is_held(lock_path):
            password_path.unlink()
