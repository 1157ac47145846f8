"""The recording of the ticks that the engine saw, in CSV files that `ota replay` reads."""

import contextlib
from pathlib import Path

import structlog

TITLE = b"# ota-agent recording, format 1\n"
HEADER = b"time_us,price\n"
SEGMENTS = 16  # the oldest sixteenth goes when the limit is reached

log = structlog.get_logger()


class Recorder:
    """The writer of one position's recording. Each start begins a new file, so a crash can cut only a file's last line.
    A failure here never stops trading."""

    def __init__(self, folder: Path, max_bytes: int) -> None:
        self._folder, self._max_bytes = folder, max_bytes
        self._segment_bytes = max_bytes // SEGMENTS
        self._lines: list[str] = []
        self._file: Path | None = None
        self._size = self._waiting = 0
        self._failing = False

    @property
    def empty(self) -> bool:
        with contextlib.suppress(OSError):  # `flush` meets it again, and reports it
            return not self._segments()
        return True

    def add(self, time_us: int, price: float) -> None:
        self._lines.append(line := f"{time_us},{price!r}\n")
        self._waiting += len(line)
        if self._waiting >= min(1 << 16, self._segment_bytes // 2):
            self.flush()

    def flush(self) -> None:
        if not self._lines:
            return
        lines, self._lines, self._waiting = self._lines, [], 0
        data = "".join(lines).encode()
        try:
            if self._file is None or self._size + len(data) > self._segment_bytes or not self._file.exists():
                self._make_room()
                self._file, self._size = self._folder / f"ticks-{lines[0].split(',')[0]}.csv", 0
                data = data if self._file.exists() else TITLE + HEADER + data
            with self._file.open("ab") as file:
                self._size += file.write(data)
            self._failing = False
        except OSError as error:
            if not self._failing:
                log.warning("recording_failed", folder=str(self._folder), cause=error.strerror)
            self._file, self._failing = None, True

    def _segments(self) -> list[Path]:
        return sorted(self._folder.glob(f"ticks-{'[0-9]' * 16}.csv"))

    def _make_room(self) -> None:
        self._folder.mkdir(parents=True, exist_ok=True)
        total = self._segment_bytes
        for segment in reversed(self._segments()):
            total += segment.stat().st_size
            if total > self._max_bytes:
                segment.unlink()
