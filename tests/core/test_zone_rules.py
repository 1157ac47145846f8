"""Which rules of a time zone hold, where the system and the package tzdata have different ones."""

import os
import subprocess
import sys
from importlib.resources import files

import pytest

OFFSET = """
from datetime import datetime
from agent.core.calendar import Deadlines
print(datetime(2026, 1, 5, tzinfo=Deadlines.parse("day", None, "17:00", "Europe/Berlin").zone).strftime("%z"))
"""


@pytest.mark.parametrize(
    ("file", "text", "offset"),
    [
        ("tzdata.zi", "# version 2020a\n# more\n", "+0100"),
        ("tzdata.zi", "# version 2999a\n# more\n", "+0900"),
        ("+VERSION", "2999a\n", "+0900"),  # as on macOS
        ("tzdata.zi", "# version unknown\n", "+0100"),
    ],
)
def test_the_newer_rules_hold(tmp_path, file, text, offset):
    """The system here has Tokyo's rules for Berlin."""
    (tmp_path / "Europe").mkdir()
    (tmp_path / "Europe/Berlin").write_bytes((files("tzdata") / "zoneinfo/Asia/Tokyo").read_bytes())
    (tmp_path / file).write_text(text)
    env = os.environ | {"PYTHONTZPATH": str(tmp_path)}
    assert subprocess.check_output([sys.executable, "-c", OFFSET], env=env, text=True).strip() == offset
