"""Each kind of broker as a process on loopback, with the interface of `Mosquitto`."""

import json
import socket
import subprocess
import sys
from pathlib import Path

from tests.support import ROOT, until
from tests.support.mosquitto import Mosquitto

_STANDALONE = """
import asyncio, json, logging, sys
from amqtt.broker import Broker
async def main():
    await Broker(json.loads(sys.argv[1])).start()
    await asyncio.Event().wait()
logging.disable()
asyncio.run(main())
"""
_EMBEDDED = """
import asyncio, logging, sys
from agent.mqtt.embedded import embedded_broker
async def main():
    async with embedded_broker(int(sys.argv[1])):
        await asyncio.Event().wait()
logging.disable()
asyncio.run(main())
"""
LOGIN = ("-u", "someone")


class Amqtt(Mosquitto):
    """amqtt as it comes. It keeps sessions only where clients must give a name."""

    def __init__(self, **listeners):
        super().__init__(Path.cwd())
        settings = {
            "listeners": {"default": {"type": "tcp", "bind": f"127.0.0.1:{self.port}"}, **listeners},
            "plugins": {"amqtt.plugins.authentication.AnonymousAuthPlugin": {"allow_anonymous": False}},
        }
        self._arguments = [_STANDALONE, json.dumps(settings)]

    def start(self):
        self._process = subprocess.Popen([sys.executable, "-c", *self._arguments], cwd=ROOT)
        until(lambda: is_listening(self.port) or self._process.poll(), what="amqtt")
        assert self._process.poll() is None
        return self

    __enter__ = start

    def publish(self, topic, payload, *options):
        super().publish(topic, payload, *options, *LOGIN)

    def subscribe(self, topic="ota/#", *options):
        return super().subscribe(topic, *options, *LOGIN)


class Embedded(Amqtt):
    def __init__(self):
        super().__init__()
        self._arguments = [_EMBEDDED, str(self.port)]


def is_listening(port):
    with socket.socket() as probe:
        return probe.connect_ex(("127.0.0.1", port)) == 0


def broker_of(kind):
    return {"mosquitto": lambda: Mosquitto(Path.cwd()), "amqtt": Amqtt, "embedded": Embedded}[kind]()
