"""What the standard library does not give of time zones: the name of this machine's, and the newest rules."""

import contextlib
import os
import re
import zoneinfo
from collections.abc import Iterator
from pathlib import Path
from zoneinfo import ZoneInfo, ZoneInfoNotFoundError

import tzdata


def prefer_newer_rules() -> None:
    """Makes `zoneinfo` read the package tzdata first, unless the system's rules are known to be as new. By itself, it
    reads the package only for zones that the system lacks."""
    system = next(filter(os.path.isdir, zoneinfo.TZPATH), None)
    if system and _version_in(Path(system)) < tzdata.IANA_VERSION:
        zoneinfo.reset_tzpath([Path(tzdata.__file__).absolute().with_name("zoneinfo"), *zoneinfo.TZPATH])


def _version_in(folder: Path) -> str:
    """The version of a tz database, such as 2025b, or nothing if it states none."""
    for name in ("tzdata.zi", "+VERSION"):
        with contextlib.suppress(OSError), (folder / name).open("rb") as file:
            if version := re.search(rb"\d{4}[a-z]", file.readline(80)):
                return version[0].decode()
    return ""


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
