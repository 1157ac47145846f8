"""Whatever the layout, a file is read right, or is refused with a flag that then reads it right."""

import os
import re
from pathlib import Path

import pytest

from agent.core.errors import InputError
from replay.read import ReadOptions, read_history
from tests.replay.layouts import make_case

PARTS, EACH = 4, int(os.environ.get("OTA_LAYOUTS", "400")) // 4


def flags_needed(case):
    """Follows the reader's advice until it has read the file."""
    Path("prices").write_bytes(case.content)
    given = {}
    while True:
        try:
            history = read_history([Path("prices")], ReadOptions(**given))
        except InputError as error:
            advised = [flag.replace("-", "_") for flag in re.findall(r"--([a-z-]+)", str(error))]
            assert advised and advised[0] not in given, f"{case.about}: {error}"
            given[advised[0]] = case.flags[advised[0]]
        else:
            assert history.prices.tolist() == case.prices, f"{case.about}: {history.reading}"
            assert history.times_us.tolist() == case.times_us, f"{case.about}: {history.reading}"
            return given


@pytest.mark.parametrize("part", range(PARTS))
def test_no_layout_is_read_wrong_and_most_need_no_flag(part):
    needed = [flags_needed(make_case(seed)) for seed in range(part * EACH, (part + 1) * EACH)]
    assert sum(map(bool, needed)) < 0.25 * EACH
