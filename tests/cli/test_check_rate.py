import time

import pytest

from agent.check.config import check_config
from agent.core.times import HOUR, iso
from tests.support import config


@pytest.mark.parametrize(("hours", "failed"), [(8, ["rate"]), (9, [])])
async def test_a_position_that_a_first_start_would_refuse_fails_the_check(hours, failed):
    end = iso(time.time_ns() // 10**9 * 10**6 + hours * HOUR)
    text = f'position.quantity = 25; orders.max_order = 0.5; orders.min_gap = "10m"; horizon.end = {end}'
    assert [finding.name for finding in await check_config(config(text)) if not finding.ok] == failed
