"""What commit 65c6773 released, pinned. Later code must pass these tests as they stand.

The files in `pinned/`, and the two `*-open-1.sql` samples in `tests/formats/`, were written by that commit. To see
that for yourself, copy this folder into a checkout of it and run `python -m tests.release.record` there.
"""

import json
from pathlib import Path

PINNED = Path(__file__).with_name("pinned")
FORMATS = Path(__file__).parents[1] / "formats"


def pinned(name):
    return json.loads((PINNED / f"{name}.json").read_text("utf-8"))
