"""The check of a broker's access rules: whether a role can connect, and which of its topics it really gets.

A right to read shows only when a message comes, since Mosquitto grants every subscription and then drops messages in
silence. On the retained topics, the one that the broker holds serves. Failing that, an empty message is sent under a
made-up agent id, where the same rules with a `+` apply. None is ever sent through on any other topic, where a plain
subscriber has no reason to expect one.

The probe only ever publishes empty messages that are not retained, which every version of the daemon and the executor
ignores. A right to write is tried at QoS 2 under MQTT 5. The broker then says whether it would take the message, and
Mosquitto passes it on only when the sender releases it, which the probe never does.

A retained last will is tried under a made-up id too. If the check were killed, one on a real topic would clear the
status of a running daemon.
"""

import asyncio
import contextlib
import secrets
from collections.abc import AsyncIterator, Sequence
from pathlib import Path
from typing import Literal, NamedTuple

import aiomqtt
from paho.mqtt.client import MQTTMessage

from agent.core.errors import OtaError, excerpt
from agent.mqtt import aiomqtt_internals as internals
from agent.mqtt.client import TIMEOUT_S, Broker, BrokerError, Will
from agent.mqtt.run_lock import running_login
from agent.mqtt.settings import EMBEDDED, NONE, MqttSettings
from agent.mqtt.topics import Channel, Topics

_NOT_AUTHORIZED, _FIRST_FAILURE = 0x87, 0x80


class Probe:
    """A connection that tries out what the broker lets it read and write."""

    def __init__(self, client: aiomqtt.Client, mqtt5: bool) -> None:
        self._client, self.mqtt5 = client, mqtt5
        self.heard: set[str] = set()  # the topics on which anything has come
        self.passes_on_at_once = False  # the broker does not wait for the release, so no further write is tried
        self._tried: set[str] = set()
        self._answers: dict[int, asyncio.Future[int]] = {}
        internals.intercept(client, self._on_message, self._on_answer)

    def _on_message(self, message: MQTTMessage) -> None:
        self.heard.add(message.topic)
        self.passes_on_at_once |= message.topic in self._tried and not message.payload

    def _on_answer(self, packet: bytes) -> None:
        if (answer := self._answers.pop(int.from_bytes(packet[:2]), None)) and not answer.done():
            answer.set_result(packet[2] if len(packet) > 2 else 0)

    async def listen(self, topics: Sequence[str]) -> set[str]:
        """Subscribes, and gives the topics that were refused outright. The retained messages of the others have come by
        then."""
        answers = await self._client.subscribe([(topic, 0) for topic in topics])
        await self.catch_up()
        pairs = zip(topics, answers, strict=False)
        return {topic for topic, answer in pairs if getattr(answer, "is_failure", answer == _FIRST_FAILURE)}

    async def catch_up(self) -> None:
        await self._client.unsubscribe("ota/none")

    async def may_write(self, topic: str) -> bool | None:
        """Whether the broker takes a message on this topic, or None where it does not tell."""
        if not self.mqtt5 or self.passes_on_at_once or internals.ending(self._client).done():
            return None
        self._tried.add(topic)
        answer = asyncio.get_running_loop().create_future()
        self._answers[internals.begin_publishing(self._client, topic)] = answer
        either = [answer, internals.ending(self._client)]
        await asyncio.wait(either, timeout=TIMEOUT_S, return_when=asyncio.FIRST_COMPLETED)
        if not answer.done():
            return None
        return False if answer.result() == _NOT_AUTHORIZED else answer.result() < _FIRST_FAILURE or None

    async def send(self, topic: str) -> None:
        """Publishes an empty message that the broker does pass on."""
        self._tried.discard(topic)
        await self._client.publish(topic, b"", qos=1)


@contextlib.asynccontextmanager
async def probing(broker: Broker) -> AsyncIterator[Probe]:
    """Yields a connected probe. It logs in first as the daemon and the executor do, and then with MQTT 5 if the broker
    knows that."""
    async with broker():
        pass
    async with contextlib.AsyncExitStack() as stack:
        try:
            await stack.enter_async_context(broker.logged_in(client := broker.client(mqtt5=True)))
            probe = Probe(client, mqtt5=True)
        except BrokerError:
            await stack.enter_async_context(broker.logged_in(client := broker.client()))
            probe = Probe(client, mqtt5=False)
        try:
            yield probe
        except aiomqtt.MqttError as error:
            raise BrokerError(f"lost the MQTT broker at {broker.address}: {excerpt(error, 200)}") from None


Role = Literal["agent", "executor"]
Access = Literal["read", "write"]
AclVerdict = Literal["ok", "warning", "failed", "unknown"]

ECHO_S = 2.0  # a message that the broker has taken, and has not passed on by then, was dropped
RETAINED_S = 0.1  # for a broker that sends its retained messages a little after it has confirmed the subscription


class AclFinding(NamedTuple):
    verdict: AclVerdict  # `unknown` is a right that cannot be shown safely, which is no fault
    text: str
    rights: tuple[str, ...] = ()  # those that it is about, such as "write orders"


class _Right(NamedTuple):
    access: Access
    channel: Channel
    without: str
    severity: AclVerdict = "failed"


_RETAINED: tuple[Channel, ...] = ("status", "state", "executor")
_RIGHTS: dict[Role, tuple[_Right, ...]] = {
    "agent": (
        _Right("write", "status", "nobody can tell whether the daemon runs"),
        _Right("write", "state", "a pause does not reach the executor, and `ota status` shows nothing"),
        _Right("write", "events", "no warning and no reply to a command reaches anyone"),
        _Right("write", "orders", "every order is dropped in silence"),
        _Right("read", "status", "a second daemon can go unnoticed", "warning"),
        _Right("read", "state", "a lost journal can go unnoticed", "warning"),
        _Right("read", "executor", "the daemon does not learn that an executor is there"),
        _Right("read", "fills", "no order is ever confirmed"),
        _Right("read", "commands", "`ota ctl` has no effect"),
        _Right("read", "predictions", "no prediction arrives", "warning"),
        _Right("read", "pace", "no pace arrives", "warning"),
        _Right("read", "alerts", "the executor's alerts reach no message", "warning"),
    ),
    "executor": (
        _Right("write", "executor", "the daemon does not learn that the executor is there"),
        _Right("write", "alerts", "its alerts reach only its log"),
        _Right("write", "fills", "no order is ever confirmed"),
        _Right("read", "orders", "nothing is traded"),
        _Right("read", "state", "it learns of a pause late", "warning"),
        _Right("read", "executor", "it does not learn that another executor has taken its place", "warning"),
    ),
}


async def round_trip(
    settings: MqttSettings, agent: str, role: Role, *, partner: MqttSettings | None = None, journal: Path | None = None
) -> list[AclFinding]:
    """Checks a role's rights on the broker. `settings` hold the role's own login. The other role's, as `partner`, lets
    more be shown if it works here.

    The first finding says whether the broker can be reached. It is safe beside a running daemon and executor. The
    agent's `journal` leads to the login of an `ota run --execute` that is running.
    """
    if settings.url == NONE:
        return [AclFinding("failed", '[mqtt] url = "none" is for replays. Name a broker, or set it to "embedded".')]
    if settings.url == EMBEDDED:
        return [await _embedded(settings, agent, running_login(settings, journal) if journal else None)]
    user = f"the user {excerpt(settings.username)!r}" if settings.username else "a client without a user name"
    try:
        async with contextlib.AsyncExitStack() as stack:
            probe = await stack.enter_async_context(probing(broker := Broker(settings).named("check", agent)))
            senders = [probe]
            if partner and partner.username != settings.username:
                with contextlib.suppress(OtaError):  # its password may well be set only where it runs
                    senders.append(await stack.enter_async_context(probing(Broker(partner).named("probe", agent))))
            shown = await _try_rights(_RIGHTS[role], Topics("live", agent), probe, senders)
        will = await _try_will(broker, Topics("live", agent), role, user)
    except BrokerError as error:
        return [AclFinding("failed", f"As the {role}: {error}. {_remedy(str(error), settings, user)}")]
    except OtaError as error:
        return [AclFinding("failed", f"As the {role}: {error}.")]
    entry = AclFinding("ok", f"The broker at {settings.address} lets {user} in.")
    return [entry, *will, *_in_words(shown, agent, role, user)]


async def _try_will(broker: Broker, topics: Topics, role: Role, user: str) -> list[AclFinding]:
    """Logs in with a retained last will, as the role always does, and gives what is wrong with that."""

    async def is_taken(topic: str, retain: bool) -> bool:
        with contextlib.suppress(BrokerError):
            async with broker.logged_in(broker.client(Will(topic, b""), retain_will=retain)):
                return True
        return False

    channel: Channel = "status" if role == "agent" else "executor"
    own, stand_in = topics.of(channel), _stand_in().of(channel)
    if await is_taken(stand_in, retain=True):
        return []
    if await is_taken(stand_in, retain=False):
        text = (
            f"The broker refuses retained messages from {user}, so the {role} cannot connect. In Mosquitto, remove "
            f"`retain_available false`. At AWS IoT, allow iot:RetainPublish on every topic that the {role} may write."
        )
        return [AclFinding("failed", text)]
    if await is_taken(own, retain=False):
        text = (
            "Whether the broker takes a retained last will cannot be shown, since it takes none under a made-up id. "
            f"See that {user} may retain messages on {own}."
        )
        return [AclFinding("unknown", text)]
    text = (
        f"The broker refuses a last will on {own}, so the {role} cannot connect. Let {user} write and retain "
        "messages on that topic."
    )
    return [AclFinding("failed", text)]


def _stand_in() -> Topics:
    return Topics("live", f"ota-check-{secrets.token_hex(4)}")


async def _embedded(settings: MqttSettings, agent: str, login: MqttSettings | None) -> AclFinding:
    address = settings.address
    if login:
        try:
            async with Broker(login).named("check", agent)():
                return AclFinding(
                    "ok", f"The broker of `ota run --execute` answers at {login.address}, and only to this user."
                )
        except OtaError as error:
            return AclFinding("failed", f"`ota run --execute` is running, but its broker does not answer: {error}.")
    try:
        _, writer = await asyncio.open_connection(address.host, address.port)
    except OSError:
        return AclFinding(
            "ok",
            f"The embedded broker will start with `ota run`, at {address}. It has no access rules, except that with "
            "--execute only this user can use it.",
        )
    writer.close()
    with contextlib.suppress(OtaError):
        async with probing(Broker(settings).named("check", agent)) as probe:
            if not probe.mqtt5:  # which the embedded broker does not speak
                return AclFinding(
                    "ok", f"A broker answers at {address}, as the embedded one does while `ota run` runs."
                )
    return AclFinding(
        "failed",
        f"Another program listens on port {address.port}, so the embedded broker cannot start. If that is your broker, "
        f'set [mqtt] url = "{address}". Otherwise, as for the `ota run --execute` of another position, choose '
        "another embedded_port.",
    )


async def _try_rights(
    rights: Sequence[_Right], topics: Topics, probe: Probe, senders: Sequence[Probe]
) -> dict[_Right, bool | None]:
    stand_in = _stand_in()
    reads = [right.channel for right in rights if right.access == "read"]
    refused = await probe.listen([topics.of(channel) for channel in reads])
    await asyncio.sleep(RETAINED_S)
    unheard = [each for each in reads if each in _RETAINED and topics.of(each) not in probe.heard | refused]
    writes: dict[Channel, bool | None] = {}
    for right in rights:
        if right.access == "write":
            writes[right.channel] = await probe.may_write(topics.of(right.channel))
            await asyncio.sleep(RETAINED_S / 2)  # time to notice a broker that passes it on
    echoes: dict[Channel, bool | None] = {}
    with contextlib.suppress(aiomqtt.MqttError):  # a broker may hang up on a topic that it forbids
        await _echo(unheard, stand_in, probe, senders, echoes)

    def may_read(channel: Channel) -> bool | None:
        topic = topics.of(channel)
        return topic in probe.heard or (False if topic in refused else echoes.get(channel))

    return {each: writes[each.channel] if each.access == "write" else may_read(each.channel) for each in rights}


async def _echo(
    channels: Sequence[Channel],
    stand_in: Topics,
    probe: Probe,
    senders: Sequence[Probe],
    echoes: dict[Channel, bool | None],
) -> None:
    """Finds out which channels a probe may read, by sending to stand-ins for them. Silence counts against a right only
    where the broker has said that it takes the message."""
    refused = await probe.listen([stand_in.of(channel) for channel in channels]) if channels else set()
    sent: dict[Channel, bool | None] = {}
    for channel in (each for each in channels if stand_in.of(each) not in refused):
        for sender in senders:
            if not sent.get(channel) and (may := await sender.may_write(stand_in.of(channel))) is not False:
                await sender.send(stand_in.of(channel))
                sent[channel] = may
    with contextlib.suppress(TimeoutError):
        async with asyncio.timeout(ECHO_S):
            while any(stand_in.of(channel) not in probe.heard for channel in sent):
                await asyncio.sleep(0.02)
    await probe.catch_up()
    for channel, was_taken in sent.items():
        echoes[channel] = stand_in.of(channel) in probe.heard or (False if was_taken else None)


def _in_words(shown: dict[_Right, bool | None], agent: str, role: Role, user: str) -> list[AclFinding]:
    def line(right: _Right) -> str:
        return f"`topic {right.access} ota/live/+/{right.channel}`"

    def names(rights: Sequence[_Right]) -> tuple[str, ...]:
        return tuple(f"{right.access} {right.channel}" for right in rights)

    had, lacking, unknown = ([right for right in shown if shown[right] is each] for each in (True, False, None))
    findings = [AclFinding("ok", f"The {role} can {', '.join(names(had))}.", names(had))] if had else []
    findings += [
        AclFinding(
            right.severity,
            f"The {role} cannot {right.access} {Topics('live', agent).of(right.channel)}, so {right.without}. Add "
            f"{line(right)} for {user} to the broker's access rules, and reload them.",
            names([right]),
        )
        for right in lacking
    ]
    if unknown:
        text = (
            f"Whether the {role} can {', '.join(names(unknown))} cannot be shown without a message that others might "
            f"act on. If the broker has access rules, see that {user} has {', '.join(map(line, unknown))}."
        )
        findings.append(AclFinding("unknown", text, names(unknown)))
    return findings


def _remedy(cause: str, settings: MqttSettings, user: str) -> str:
    cause = cause.removeprefix(f"cannot connect to the MQTT broker at {settings.address}").lower()
    if "authorized" in cause or "password" in cause:
        if not settings.username:
            return "The broker wants a login: set [mqtt] username, and its password."
        source = f"the file {settings.password_file}" if settings.password_file else settings.password_env
        state = "was refused: check the password in" if settings.password() else "has no password: put it in"
        return f"{user[0].upper()}{user[1:]} {state} {source}. A broker with rules for client ids answers the same."
    if "identifier" in cause:
        return "Set [mqtt] client_id to a name that the broker admits."
    if "certificate" in cause:
        return "Set [mqtt] ca_file to the authority of the broker's certificate, and use a host that it names."
    if "websocket" in cause:
        return "Check the path in [mqtt] url, and that this port of the broker speaks WebSockets."
    return "Check that the broker runs, and that the scheme, host and port in [mqtt] url are those of its listener."
