"""Parts for the supervisor that start quickly. Each notes what happens to it in the file `story`."""

import asyncio
import functools
import os
import time
from pathlib import Path

from agent.core.errors import InputError, OtaError
from agent.plumbing.child_process import report_status
from agent.plumbing.process import service


def note(text):
    with Path("story").open("a") as story:
        story.write(f"{text}\n")


def load(role, steps, detail=""):
    return functools.partial(_act, role, steps, detail)


async def _act(role, steps, detail):
    """After its steps, it runs until it is stopped."""
    async with service() as stop:
        note(f"{role} begins{detail}")
        for step in steps.split():
            if step in ("refuses", "fails"):
                raise (InputError if step == "refuses" else OtaError)(f"the {role} {step}")
            await asyncio.sleep(0.05)
            note(f"{role} {step}")
            match step:
                case "connects":
                    report_status("online", position="btc")
                case "finishes":
                    return report_status("done", position="btc")
                case "dies":
                    os.kill(os.getpid(), 9)
                case "hangs":
                    time.sleep(600)
        await stop.wait()
        await asyncio.sleep(0.1)
        note(f"{role} stops")
