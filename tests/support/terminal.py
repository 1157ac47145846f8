"""A real `ota` process on a pseudo-terminal, and `ota` inside the test's own process."""

import fcntl
import os
import select
import signal
import subprocess
import termios
from pathlib import Path

from agent.cli import build_app
from tests.support import OTA, PATIENCE_S, until


def ota_here(*arguments):
    """Saves the start of a process. A mistake of the user's raises InputError."""
    return build_app()(list(map(str, arguments)), prog_name="ota", standalone_mode=False)


def _take_terminal():
    fcntl.ioctl(0, termios.TIOCSCTTY, 0)
    signal.signal(signal.SIGINT, signal.SIG_DFL)  # tests that a script runs in the background inherit it as ignored


class Terminal:
    """The terminal is the process's controlling one, so Ctrl-C and Ctrl-D do what they do for a person."""

    def __init__(self, *arguments, env=None):
        self._keyboard, theirs = os.openpty()
        self.process = subprocess.Popen(
            [OTA, *arguments],
            stdin=theirs,
            stdout=theirs,
            stderr=theirs,
            env=os.environ | (env or {}),
            start_new_session=True,
            preexec_fn=_take_terminal,
        )
        os.close(theirs)
        self.screen = b""

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self.process.kill()
        self.process.wait()
        os.close(self._keyboard)
        print(self.screen.decode(errors="replace"))
        assert b"Traceback" not in self.screen

    def answer(self, question, keys):
        """Waits for the next prompt, checks what came before it, and types."""
        assert question in self._read(until=b"> ")
        if (stat := Path(f"/proc/{self.process.pid}/stat")).exists():
            # Python overlooks a Ctrl-C that comes between its prompt and its read, which is quicker than any person.
            until(lambda: stat.read_text().rpartition(")")[2].split()[0] == "S", what="it to wait for a key")
        os.write(self._keyboard, keys if isinstance(keys, bytes) else f"{keys}\n".encode())

    def finish(self):
        """The exit status, and the rest of the output."""
        rest = self._read(until=None)
        return self.process.wait(PATIENCE_S), rest

    def _read(self, until):
        start = len(self.screen)
        while not (until and self.screen[start:].endswith(until)):
            assert select.select([self._keyboard], [], [], PATIENCE_S)[0], "it printed nothing more"
            try:
                data = os.read(self._keyboard, 4096)
            except OSError:  # how Linux says that the other side has closed
                data = b""
            if not data:
                break
            self.screen += data
        return " ".join(self.screen[start:].decode(errors="replace").split())
