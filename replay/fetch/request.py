"""What is to be fetched, and where it is kept."""

from pathlib import Path
from typing import NamedTuple

import platformdirs

from agent.core.times import SECOND, format_duration, iso, parse_time


class Request(NamedTuple):
    """A range of bars from one source."""

    source: str
    symbol: str
    step_s: int
    start_s: int
    end_s: int  # the first bar that is left out

    @property
    def path(self) -> Path:
        start, end = (iso(moment * SECOND).replace("T00:00:00Z", "").replace(":", "") for moment in self[3:])
        name = f"{self.source}-{self.symbol.replace('/', '-')}-{format_duration(self.step_s * SECOND)}-{start}-{end}"
        return platformdirs.user_data_path("ota-agent") / "history" / f"{name.replace(':', '-')}.parquet"


NAMED_SETS = {
    "btc-2015-2020": Request(
        "bitfinex", "BTC/USD", 300, parse_time("2015-10-01") // SECOND, parse_time("2021-01-01") // SECOND
    ),
}
