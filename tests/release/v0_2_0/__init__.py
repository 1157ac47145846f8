"""What commit b49882a released as version 0.2.0, pinned. Later code must pass these tests as they stand.

The files in `pinned/`, and the samples `*-open-2.sql` and `executor-notes-2.sql` in `tests/formats/`, were written by
that commit. To see that for yourself, copy this folder into a checkout of it, empty `pinned/`, and run
`python -m tests.release.v0_2_0.record` there.
"""

import json
from pathlib import Path

PINNED = Path(__file__).with_name("pinned")


def pinned(name):
    return json.loads((PINNED / f"{name}.json").read_text("utf-8"))
