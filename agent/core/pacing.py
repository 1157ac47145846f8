"""What a guarded horizon remembers between its pace's looks."""

import math

import msgspec

from agent.strategy.pace import HALF_LIFE


class Pacing(msgspec.Struct):
    due_us: int  # the first tick from then on is shown to the pace
    value: float  # at the last look
    elapsed: float
    variance: float  # of the log return over a horizon, by recent looks
    told: float = 0.0  # the share that an outside pace last asked for
    failed: bool = False  # the pace has raised an error, which has been reported
    path: list[tuple[float, float, float, float]] = []  # value, best, elapsed and deviation, kept only for the learner

    def look(self, value: float, elapsed: float) -> float:
        """Takes in a price, and gives the recent deviation."""
        if (step := elapsed - self.elapsed) > 0:
            change = math.log(value / self.value)
            self.variance += (1 - 0.5 ** (step / HALF_LIFE)) * (change * change / step - self.variance)
            self.value, self.elapsed = value, elapsed
        return math.sqrt(self.variance)
