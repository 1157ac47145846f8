"""The engine's events, in words."""

from agent.core.errors import excerpt
from agent.core.horizon import Horizon
from agent.core.money import plain, readable
from agent.core.outputs import Event, Result
from agent.core.plan import promise
from agent.core.planning import cautions
from agent.core.terms import Terms
from agent.core.times import iso


def opened(horizon: Horizon, terms: Terms, time_us: int) -> Event:
    amount = f"{plain(horizon.quantity)} {terms.units[0]}"
    promised = promise(horizon.plan, horizon.length_us, horizon.buying)
    sentences = [f"{amount} to convert by {iso(horizon.end_us)}: {promised}.", *cautions(horizon.plan, terms)]
    if horizon.blind_spot:
        sentences.append(horizon.blind_spot)
    return Event("horizon_opened", time_us, " ".join(sentences), horizon.start_us)


def closed(result: Result, time_us: int) -> Event:
    message = f"Converted at an average of {readable(result.average_price)}; the ratio is {result.ratio:.3f}."
    if result.dust:
        message += f" Dust of {plain(result.dust)} is too small to order, and stays unconverted."
    return Event("horizon_closed", time_us, message, result.start_us, dust=result.dust or None)


def bounds_left(horizon: Horizon, price: float, time_us: int) -> Event:
    plan = horizon.plan
    side = (
        f"below the lower bound of {readable(plan.low)}"
        if price < plan.low
        else f"above the upper bound of {readable(plan.high)}"
    )
    message = f"The price, {readable(price)}, is {side}. The guarantee is void for this horizon."
    return Event("bounds_left", time_us, message, horizon.start_us)


def pace_failed(horizon: Horizon, error: Exception, time_us: int) -> Event:
    message = (
        f"The pace failed ({type(error).__name__}: {excerpt(error)}). The guard and the deadline go on "
        "without its advice."
    )
    return Event("warning", time_us, message, horizon.start_us)


def held(horizon: Horizon, time_us: int) -> Event:
    message = "The deadline has passed during a pause. What is left converts on resume."
    return Event("deadline_held", time_us, message, horizon.start_us)


def skipped(count: int, start_us: int, end_us: int, time_us: int) -> Event:
    message = (
        f"{count} {'horizon' if count == 1 else 'horizons'} from {iso(start_us)} to {iso(end_us)} passed without a "
        "price or in a pause. Nothing is converted for that time."
    )
    return Event("horizons_skipped", time_us, message, start_us)
