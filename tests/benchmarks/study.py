from tests.benchmarks import Figure, best_times, run
from tests.support import BTC, OTA, shared


def measure():
    history = shared(BTC)
    floor, ours = best_times(
        lambda: run(OTA, "replay", history, "--broker", "none"), lambda: run(OTA, "study", history), rounds=2
    )
    yield Figure("ota study / ota replay", f"{ours:.1f} s", f"{floor:.2f} s", ours / floor, at_most=10)
