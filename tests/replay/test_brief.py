"""What `make run` shows."""

import json
import re
import shlex
from decimal import Decimal

from agent.core.money import amount
from tests.support import ROOT, ota


def test_make_run_shows_the_recommended_strategy_in_money_beside_twap():
    arguments = shlex.split(re.search(r"(?m)^run:.*\n\t@\$\(BIN\)/ota (.*)", (ROOT / "Makefile").read_text())[1])
    lines = ota(*arguments).stdout.splitlines()
    shares = json.loads(ota(*arguments, "--json").stdout)["shares"]
    got, even = (amount(Decimal(shares[name]["proceeds"]), "USD") for name in ("agent", "TWAP"))
    assert lines[0] == f"Selling 26 BTC over 26 weeks brought {got} with this agent's strategy `guarded`."
    assert lines[1].endswith(f"(TWAP) would have brought {even}.")
    assert len(lines) <= 10 and "made up" in lines[-3] and "`ota init`" in lines[-1]
