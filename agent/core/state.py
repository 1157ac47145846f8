"""All that a restart needs, but for past prices."""

import msgspec

from agent.core.horizon import Horizon
from agent.strategy.learner import Learner


class State(msgspec.Struct):
    start_us: int | None = None  # horizon k begins k lengths after this
    horizon: Horizon | None = None
    settling: list[Horizon] = []  # ended, with reports awaited or a rest to order again
    used_until_us: int | None = None  # the end of the last horizon opened: no other may begin before it
    skipped_until_us: int | None = None
    skipped: int = 0
    last_us: int | None = None
    last_price: float = 0.0
    paused: bool = False
    told: dict[int, float] = {}  # outside predictions, by the start of their horizon
    commands: list[str] = []  # the ids of the last ones obeyed
    learner: Learner = msgspec.field(default_factory=Learner)

    @property
    def horizons(self) -> list[Horizon]:
        return [*self.settling, self.horizon] if self.horizon else self.settling
