"""Which id a new config gets. Two configs with one id share a journal, and so are taken for one position."""

import contextlib
import hashlib
import os
import re
from pathlib import Path

from msgspec.structs import replace

from agent.config import MAX_BYTES, AgentSettings, Config, load_positions
from agent.core.errors import InputError, excerpt
from agent.daemon.baskets import part_ids
from agent.plumbing.notices import shown_by


def id_for(path: Path, config: Config) -> str:
    """The id for a new config.

    It follows from where the file is, so another file gets another, and writing this one again gives the same.

    A file that has been run keeps its id when it is replaced, since a new journal would convert the open horizon again.
    """
    replaced = _agent_in(path)
    if replaced and _has_run(AgentSettings(replaced.id)):
        return replaced.id
    place = hashlib.sha256(os.fsencode(os.path.realpath(path))).hexdigest()[:6]
    what = "basket" if config.basket else config.market.symbol.partition("/")[0].lower()
    return f"{config.position.side}-{what}-{place}"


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
    if _has_run(agent):
        cautions.append(
            f"The id {agent.id} has been run before, so this config continues that position. A horizon that is open "
            "keeps its old settings, and the dates above may not apply. For a separate position, change [agent] id."
        )
    elif replaced and _has_run(replaced):
        cautions.append(
            f"The file that this replaces has been run, with the journal {excerpt(replaced.journal_path, 300)}. This "
            "config begins a new one, so it converts its whole amount, whatever the old one has converted."
        )
    return cautions


def _has_run(agent: AgentSettings) -> bool:
    """Whether this id has a journal, of its own or as a basket."""
    return os.path.exists(agent.journal_path) or bool(part_ids(agent.journal_path.parent, agent.id))


def _agent_in(path: Path) -> AgentSettings | None:
    """The [agent] settings of a config file, if they can be found.

    A file that no longer loads may well have been run, so its id is still looked for.
    """
    if not os.path.isfile(path):
        return None
    with contextlib.suppress(InputError), shown_by(lambda warning: None):  # they are not about the new file
        first = load_positions(path)[0]
        return replace(first.agent, id=first.basket.id) if first.basket else first.agent
    with contextlib.suppress(OSError), path.open(encoding="utf-8", errors="replace") as file:
        if found := re.search(r"""\[agent\][^\[]*?^id *= *["'](\w[\w.-]{0,63})["']""", file.read(MAX_BYTES), re.M):
            return AgentSettings(found[1])
    return None
