"""What `backtest` gives back."""

import io
from functools import cached_property
from html import escape
from typing import TYPE_CHECKING, Any

import polars as pl

from replay import summary
from replay.run import Replay

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_TIME = pl.Datetime("us", "UTC")


def _columns(*groups: tuple[str, Any]) -> dict[str, Any]:
    return {name: kind for names, kind in groups for name in names.split()}


_HORIZON = _columns(
    ("start end", _TIME),
    ("low high prediction distrust robustness consistency guarantee", pl.Float64),
    ("fallback", pl.String),
    ("cap_missed", pl.Boolean),
    ("guarantee_if_right expected", pl.Float64),
    ("expected_from", pl.String),
    ("lasting_guarantee", pl.Float64),
    ("outcome", pl.String),
    ("in_bounds complete", pl.Boolean),
    ("orders", pl.Int64),
    ("best_price average_price ratio twap_ratio at_once_ratio at_deadline_ratio", pl.Float64),
    ("converted unconverted dust proceeds fees", pl.Float64),
    ("maker_share fees_saved promised_ratio window_seconds target carried_in carried_out", pl.Float64),
    ("void_cause", pl.String),
)
_ORDER = _columns(
    ("schema", pl.Int64),
    ("id mode agent", pl.String),
    ("sequence", pl.Int64),
    ("horizon_start time expires_at", _TIME),
    ("symbol side", pl.String),
    ("quantity cumulative_quantity price limit_price", pl.Float64),
    ("reason unit", pl.String),
    ("late synthetic", pl.Boolean),
)


class Backtest:
    """The results of one backtest.

    `print` shows it as `ota replay` does. In the frames, times are UTC datetimes and amounts are floats.
    """

    def __init__(self, replay: Replay) -> None:
        self.replay = replay

    @cached_property
    def document(self) -> dict[str, Any]:
        """What `ota replay --json` prints."""
        return summary.replay_document(self.replay)

    @property
    def summary(self) -> dict[str, dict[str, float]]:
        """The JSON's `summary`: the mean, 95th percentile and worst of each ratio."""
        found: dict[str, dict[str, float]] = self.document["summary"]
        return found

    @property
    def warnings(self) -> list[str]:
        return self.replay.warnings

    @cached_property
    def shares(self) -> pl.DataFrame:
        """The table that `ota replay` prints, with a row for this agent and for each simple way."""
        return pl.DataFrame([{"way": name, **figures} for name, figures in self.document["shares"].items()])

    @cached_property
    def horizons(self) -> pl.DataFrame:
        written = {name: pl.String if kind == _TIME else kind for name, kind in _HORIZON.items()}
        return _typed(pl.DataFrame(self.document["horizons"], schema=written), _HORIZON)

    @cached_property
    def orders(self) -> pl.DataFrame:
        """The orders as they were published. Where they rest, `filled` says how much of each traded."""
        rested = self.replay.rested
        kinds = _ORDER | {"post_only": pl.Boolean} if rested else _ORDER
        written = {name: pl.String if kind in (_TIME, pl.Float64) else kind for name, kind in kinds.items()}
        lines = io.BytesIO(b"\n".join(self.replay.orders))
        frame = _typed(
            pl.read_ndjson(lines, schema=written) if self.replay.orders else pl.DataFrame(schema=written), kinds
        )
        if not rested:
            return frame
        filled = {(fill.horizon_start_us, fill.sequence): float(fill.quantity) for _, fill in rested.trades}
        keys = zip(frame["horizon_start"].dt.epoch("us"), frame["sequence"], strict=True)
        quantities = pl.Series([filled.get(key, 0.0) for key in keys], dtype=pl.Float64)
        return frame.with_columns(pl.col("post_only").fill_null(False), filled=quantities)

    def plot(self, horizon: int | None = None) -> "Figure":
        """Draws all horizons, or the prices and orders of one, by its row in `horizons`.

        `savefig` writes it to a file.
        """
        from replay import plots

        if not self.replay.traded:
            raise ValueError("no horizon opened and converted, so there is nothing to plot")
        return plots.overview(self.replay) if horizon is None else plots.one_horizon(self.replay, horizon)

    def __repr__(self) -> str:
        return summary.as_text(self.replay)

    def _repr_html_(self) -> str:
        return f'<pre style="white-space: pre-wrap">{escape(repr(self))}</pre>'


def _typed(frame: pl.DataFrame, kinds: dict[str, Any]) -> pl.DataFrame:
    return frame.select(
        pl.col(name).str.to_datetime("%Y-%m-%dT%H:%M:%S%.fZ", time_unit="us", time_zone="UTC")
        if kind == _TIME
        else pl.col(name).cast(kind)
        for name, kind in kinds.items()
    )
