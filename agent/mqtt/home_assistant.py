"""A position as a device in Home Assistant: its topics, and the discovery messages that describe its entities.

The sensors are templates over the position's `state`, which Home Assistant reads itself. The buttons have a topic of
their own, so that Home Assistant needs no right to write `commands`, where it could finish or amend a horizon.
"""

import re
from typing import Any

from agent.core.currencies import pair_of
from agent.mqtt.messages import encode
from agent.mqtt.topics import Topics

PREFIX = "homeassistant"
PRESSES = {name: encode({"schema": 1, "command": name}) for name in ("pause", "resume")}

# A cleared topic has no JSON, and the state of an older version lacks fields. Home Assistant reads None as unknown.
_STATE = "{% set s = value_json | default({}) %}"
_STATUS = (
    "{% if not s %}None"
    "{% elif s.get('paused') %}Paused"
    "{% elif s.get('executor') == 'offline' %}The executor is offline"
    "{% elif s.get('feed') == 'stale' %}No fresh prices"
    "{% elif s.get('unsettled_quantity') | float(0) > 0 %}An ended horizon has a rest to convert"
    "{% elif s.get('phase') == 'sold_out' %}All converted"
    "{% elif s.get('deadline') %}Converting"
    "{% else %}No horizon is open{% endif %}"
)
_TRADES = (
    "{% if not s %}None{% else %}"
    "{{ {'live': 'Real', 'exchange': 'Real or sandbox', 'sandbox': 'Sandbox, no real money',"
    " 'paper': 'Paper, no real money'}.get(s.get('fills'), 'None known') }}"
    "{% if s.get('prices_from') == 'this machine' %}, at test prices{% endif %}{% endif %}"
)
_GUARANTEE = (
    "{% if not s.get('plan') %}None"
    "{% elif s.get('void_cause') %}Off: {{ s.void_cause }}"
    "{% elif not (s.get('guarantee_standing') or s.get('guarantee_holds')) %}Off: it does not hold"
    "{% elif s.get('paused') and s.get('sold_share') != 1 %}Off: you paused"
    "{% elif s.get('executor') == 'offline' and s.get('sold_share') != 1 %}In doubt: the executor is offline"
    "{% elif s.get('guarantee_standing') == 'behind' %}Behind{{ '' if s.get('sold_share') == 1 else ' for now' }}: "
    "orders went unfilled or got worse prices"
    "{% else %}{{ (s.plan.guarantee * 1000 + 0.000000001) | int / 10 }}% of "
    "{{ 'what the lowest price buys' if s.side == 'buy' else 'the best price' }}{% endif %}"
)
_PROGRESS = "{{ None if s.get('sold_share') is none else (s.sold_share * 1000 + 0.000000001) | int / 10 }}"


def press_topic(topics: Topics) -> str:
    """The topic that the buttons publish to. Only the two messages in `PRESSES` count there."""
    return f"ota/{topics.mode}/{topics.agent}/press"


def buttons_topic(topics: Topics) -> str:
    """The retained topic that says whether the agent listens for presses."""
    return f"ota/{topics.mode}/{topics.agent}/buttons"


def device_id(agent: str) -> str:
    """A position's id in the few characters that Home Assistant allows. Different ids stay different."""
    return "ota_" + re.sub("[^A-Za-z0-9-]", lambda found: f"_{ord(found[0]):x}_", agent)


def discovery_messages(topics: Topics, symbol: str, side: str) -> dict[str, bytes]:
    """The retained messages that make a position a device, by topic."""
    node = device_id(topics.agent)
    device = {
        "identifiers": [node],
        "name": f"ota {topics.agent}",
        "manufacturer": "ota-agent",
        "model": f"{side.capitalize()} {symbol}",
    }
    entities = {"sensor": _sensors(topics, pair_of(symbol).cash), "button": _buttons(topics)}
    return {
        f"{PREFIX}/{component}/{node}/{key}/config": encode(
            {"name": key.replace("_", " ").capitalize(), "unique_id": f"{node}-{key}", "device": device, **fields}
        )
        for component, by_key in entities.items()
        for key, fields in by_key.items()
    }


def _available_by(topic: str) -> dict[str, str]:
    return {"topic": topic, "value_template": _STATE + "{{ s.get('state', 'offline') }}"}


def _sensors(topics: Topics, quote: str) -> dict[str, dict[str, Any]]:
    def sensor(template: str, icon: str, **fields: object) -> dict[str, Any]:
        return {
            "state_topic": topics.of("state"),
            "value_template": _STATE + template,
            "availability": [_available_by(topics.of("status"))],
            "icon": f"mdi:{icon}",
            **fields,
        }

    return {
        "status": sensor(_STATUS, "information-outline"),
        "trades": sensor(_TRADES, "swap-horizontal"),
        "progress": sensor(_PROGRESS, "percent", unit_of_measurement="%"),
        "average_price": sensor("{{ s.get('average_price') }}", "cash", unit_of_measurement=quote),
        "deadline": sensor("{{ s.get('deadline') }}", "calendar-clock", device_class="timestamp"),
        "guarantee": sensor(_GUARANTEE, "shield-outline"),
        "open_alerts": sensor(
            "{{ s.get('alerts', []) | length if s else None }}",
            "alert-outline",
            state_class="measurement",
            json_attributes_topic=topics.of("state"),  # since a state holds only 255 characters
            json_attributes_template=_STATE + "{{ {'alerts': s.get('alerts', [])} | tojson }}",
        ),
    }


def _buttons(topics: Topics) -> dict[str, dict[str, Any]]:
    return {
        name: {
            "command_topic": press_topic(topics),
            "payload_press": payload.decode(),
            "qos": 1,
            "retain": False,
            "availability": [_available_by(topics.of("status")), _available_by(buttons_topic(topics))],
            "availability_mode": "all",
            "icon": "mdi:pause" if name == "pause" else "mdi:play",
        }
        for name, payload in PRESSES.items()
    }
