"""What the config itself says, where that may not be what its owner meant."""

from agent.check.finding import Finding, found
from agent.config import Config
from agent.config.doubts import doubts
from agent.config.ignored import ignored


async def check_config(config: Config) -> list[Finding]:
    """A config that raises no question gets no line."""
    doubted, unused = doubts(config), ignored(config)
    findings = [found("shares", "failed", *doubted)] if doubted else []
    return findings + ([found("unused keys", "warning", *unused)] if unused else [])
