"""Which id a new config gets. Two configs with one id share a journal, and so are taken for one position."""

import contextlib
import hashlib
import os
import re
from pathlib import Path

from agent.config import MAX_BYTES, AgentSettings, Config, load_config
from agent.core.errors import InputError, excerpt
from agent.plumbing.notices import shown_by


def id_for(path: Path, config: Config) -> str:
    """The id for a new config.

    It follows from where the file is, so another file gets another, and writing this one again gives the same.

    A file that has been run keeps its id when it is replaced, since a new journal would convert the open horizon again.
    """
    replaced = _agent_in(path)
    if replaced and os.path.exists(AgentSettings(replaced.id).journal_path):
        return replaced.id
    place = hashlib.sha256(os.fsencode(os.path.realpath(path))).hexdigest()[:6]
    return f"{config.position.side}-{config.market.symbol.partition('/')[0].lower()}-{place}"


def id_cautions(path: Path, agent: AgentSettings) -> list[str]:
    """What a config with these settings would share, or leave behind. Call it before `path` is written."""
    cautions = []
    for other in sorted(path.parent.glob("*.toml")):
        if other.name != path.name and (theirs := _agent_in(other)) and theirs.journal_path == agent.journal_path:
            cautions.append(
                f"{excerpt(other.name)} has the id {agent.id} too, so the two would be taken for one position. "
                "To use both, change [agent] id in one of them."
            )
    replaced = _agent_in(path)
    if os.path.exists(agent.journal_path):
        cautions.append(
            f"The id {agent.id} has been run before, so this config continues that position. A horizon that is open "
            "keeps its old settings, and the dates above may not apply. For a separate position, change [agent] id."
        )
    elif replaced and os.path.exists(replaced.journal_path):
        cautions.append(
            f"The file that this replaces has been run, with the journal {excerpt(replaced.journal_path, 300)}. This "
            "config begins a new one, so it converts its whole amount, whatever the old one has converted."
        )
    return cautions


def _agent_in(path: Path) -> AgentSettings | None:
    """The [agent] settings of a config file, if they can be found.

    A file that no longer loads may well have been run, so its id is still looked for.
    """
    if not os.path.isfile(path):
        return None
    with contextlib.suppress(InputError), shown_by(lambda warning: None):  # they are not about the new file
        return load_config(path).agent
    with contextlib.suppress(OSError), path.open(encoding="utf-8", errors="replace") as file:
        if found := re.search(r"""\[agent\][^\[]*?^id *= *["'](\w[\w.-]{0,63})["']""", file.read(MAX_BYTES), re.M):
            return AgentSettings(found[1])
    return None
