"""`ota reconcile`. It only reads, so it can run beside the daemon and the executor."""

import functools
import sys

from agent.cli.common import ConfigsArgument, ConfigsOption, JsonOption, load_configs, print_json
from agent.cli.reports import FromOption, named_paths
from agent.core.errors import InputError


def reconcile(
    more: ConfigsArgument = None, config: ConfigsOption = None, as_json: JsonOption = False, first: FromOption = None
) -> None:
    """Compare the journals with the exchange's own records. It needs the API key, and changes nothing."""
    import asyncio

    from agent.plumbing.clock import WallClock
    from agent.reports import reconciliation, reconciliation_output
    from agent.reports.period import Period, common_zone
    from agent.reports.records import distinct

    configs = distinct(load_configs(named_paths(config, more)))
    period = Period.parse(first, None, common_zone(each.horizon for each in configs))
    if period.start_us > WallClock().now_us():
        raise InputError(f"--from, {period.first}, has not come yet, so there is nothing to compare")

    @functools.cache  # so that it is said once for each exchange
    def tell_of_wait(name: str) -> None:
        print(f"ota: waiting for {name}'s rate limit. A long history can take minutes.", file=sys.stderr)

    found = asyncio.run(reconciliation.reconcile(configs, period.start_us if period.first else None, tell_of_wait))
    if as_json:
        print_json(reconciliation_output.document(found, period.zone))
    else:
        print(*reconciliation_output.sentences(found, period.zone), sep="\n")
    if not found.ok:
        sys.exit(1)
