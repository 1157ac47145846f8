"""What a guarded horizon remembers between its pace's looks."""

import math

import msgspec

from agent.strategy.pace import HALF_LIFE


class Pacing(msgspec.Struct):
    due_us: int  # the first tick from then on is shown to the pace
    value: float  # at the last look
    elapsed: float
    variance: float  # of the log return over a horizon, by recent looks
    told: float = 0.0  # the released name of `target_share`, and its key in the journal
    failed: bool = False  # the pace has raised an error, which has been reported
    path: list[tuple[float, float, float, float]] = []  # value, best, elapsed and deviation, kept only for the learner

    @property
    def target_share(self) -> float:
        """The share that an outside pace last asked for."""
        return self.told

    @target_share.setter
    def target_share(self, share: float) -> None:
        self.told = share

    def look(self, value: float, elapsed: float) -> float:
        """Takes in a price, and gives the recent deviation."""
        if (step := elapsed - self.elapsed) > 0:
            change = math.log(value / self.value)
            self.variance += (1 - 0.5 ** (step / HALF_LIFE)) * (change * change / step - self.variance)
            self.value, self.elapsed = value, elapsed
        return math.sqrt(self.variance)
