"""The learner, which learns λ as in section 5: exponential weights with full information, over a grid.

The paper gives no rate. Rewards of neighbouring λ differ by little, so the rate is AdaHedge's (de Rooij, van Erven,
Grünwald and Koolen, 2014), which needs neither their scale nor the number of rounds.
"""

import math
import random
from collections.abc import Sequence
from dataclasses import dataclass, field

GRID = tuple(step / 20 for step in range(21))


@dataclass
class Learner:
    """What has been learned of each λ in the grid."""

    totals: list[float] = field(default_factory=lambda: [0.0] * len(GRID))
    gap: float = 0.0  # the mixability gap so far; the rate is ln K over it
    rounds: int = 0

    def weights(self) -> list[float]:
        return self._mix()[0]

    def choose(self, seed: int) -> int:
        """Draws an index into GRID. The same seed and history give the same draw."""
        return random.Random(f"{seed}/{self.rounds}").choices(range(len(GRID)), self.weights())[0]

    def update(self, rewards: Sequence[float]) -> None:
        """Takes in what each λ of the grid would have earned, as 1/ratio."""
        weights, before = self._mix()
        self.totals = [total + reward for total, reward in zip(self.totals, rewards, strict=True)]
        expected = sum(weight * reward for weight, reward in zip(weights, rewards, strict=True))
        self.gap += max(0.0, self._mix()[1] - before - expected)
        self.rounds += 1

    def _mix(self) -> tuple[list[float], float]:
        best, temperature = max(self.totals), self.gap / math.log(len(GRID))
        raw = [math.exp((total - best) / temperature) if temperature else float(total == best) for total in self.totals]
        mass = sum(raw)
        return [weight / mass for weight in raw], best + temperature * math.log(mass / len(raw))


def regret_bound(rounds: int, spread: float = 1.0) -> float:
    """The bound on expected regret against the best fixed λ, when the rewards of any one round lie within `spread`."""
    log_k = math.log(len(GRID))
    return spread * (math.sqrt(rounds * log_k) + 4 / 3 * log_k + 2)
