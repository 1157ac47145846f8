"""An order of the tests that keeps the cores busy while the tests with real processes and real time wait."""

import re

# Patterns for a test's id. A wrong or missing entry costs only time.
WAITING = re.compile(
    r"tests/(exchanges|mqtt|safety|supervisor|venues|web)/|tests/executor/test_|test_(daemon|fleet|check|jobs_page)\.py"
    r"|notify/test_(processes|delivery)|test_against_the_account|test_fetch\.py|test_fresh_start"
)
LONGEST = re.compile(
    r"an_alert_outlasts_a_kill|does_not_sell_again\[new|was_lost_with_the_executors_journal|test_live.py::test_refusals"
    r"|limits_steps_and_the_collar|a_lost_reply_is_looked_up.*kraken|random_kills|kills_one_of_several_daemons"
    r"|closes_short_on_an_empty_account|while_the_executor_cannot_start|closes_short_exits_with_1"
)
COMPUTING_WORKERS = 2


def for_workers(items, workers):
    """With `--dist worksteal`, each worker begins on its own equal run of the list, and an idle one takes from the end
    of another's. So the tests that wait are dealt to the starts of most runs, the longest first, and the others fill
    the runs up in their usual order."""
    waiting = sorted(
        (item for item in items if WAITING.search(item.nodeid)), key=lambda item: not LONGEST.search(item.nodeid)
    )
    others = [item for item in items if not WAITING.search(item.nodeid)]
    hands, ordered = max(1, workers - COMPUTING_WORKERS), []
    for worker in range(workers):
        size = (len(items) - len(ordered)) // (workers - worker)
        hand = waiting[worker::hands] if worker < hands else []
        room = max(0, size - len(hand))
        ordered += hand + others[:room]
        del others[:room]
    return ordered + others
