"""The name of this machine's time zone, which the standard library does not give."""

import contextlib
import os
from collections.abc import Iterator
from pathlib import Path
from zoneinfo import ZoneInfo, ZoneInfoNotFoundError


def machine_zone(settings: Path = Path("/etc")) -> str:
    """The name of this machine's zone, such as Europe/Berlin, or UTC if it has no such name."""
    for place in _places(settings):
        name = place.rpartition("zoneinfo/")[2].removeprefix("posix/")
        with contextlib.suppress(ZoneInfoNotFoundError, ValueError, OSError):
            return "UTC" if ZoneInfo(name).key == "Etc/UTC" else name
    return "UTC"


def _places(settings: Path) -> Iterator[str]:
    """The settings that may give the zone.

    Each is a zone's name or the path of its file. TZ overrides the system's setting, as it does for the clock.
    """
    if (variable := os.environ.get("TZ")) is not None:
        name = variable.removeprefix(":")
        yield os.path.realpath(name) if os.path.isabs(name) else name
        return
    with contextlib.suppress(OSError):
        yield os.readlink(settings / "localtime")
    with contextlib.suppress(OSError, UnicodeError):
        yield (settings / "timezone").read_text("utf-8").strip()
