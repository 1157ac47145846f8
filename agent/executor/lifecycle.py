"""The life of an order in the executor, as a table.

`ExecutorJournal.advance` asks it at every change of stage, against the stage that is on disk. Only a queued order can
be sent and nothing follows `done`, which is why no order trades twice. The diagram in docs/architecture.md is drawn
from this table.
"""

from typing import Literal

from agent.core.lifecycle import LifeCycle

# queued: it has surely not been sent. sent: it may have reached the exchange. done: it has its one final report.
OrderStage = Literal["none", "queued", "sent", "done"]
OrderEvent = Literal["accepted", "sending", "may have been sent", "not taken", "acknowledged", "reported"]

ORDER_LIFE: LifeCycle[OrderStage, OrderEvent] = LifeCycle(
    "an order",
    {
        ("none", "accepted"): "queued",
        ("none", "reported"): "done",  # refused on arrival, or filled on paper
        ("queued", "sending"): "sent",  # stored before the request leaves
        ("queued", "may have been sent"): "sent",  # by an executor whose journal we do not have
        ("queued", "reported"): "done",  # it expired or was refused while it waited
        ("sent", "not taken"): "queued",  # the exchange clearly said "rate limited", or a pause stopped the request
        ("sent", "acknowledged"): "sent",
        ("sent", "reported"): "done",
    },
)
