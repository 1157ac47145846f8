"""A real broker on loopback, and its stock clients."""

import getpass
import json
import socket
import subprocess
import threading
import time
import uuid

from tests.support import PATIENCE_S, free_port, program, until


class Mosquitto:
    def __init__(self, folder, settings="allow_anonymous true\nset_tcp_nodelay true", port=None, whole=False):
        self.port = port or free_port()
        self.url = f"mqtt://127.0.0.1:{self.port}"
        self._file = folder / f"mosquitto-{self.port}.conf"
        listener = "" if whole else f"listener {self.port} 127.0.0.1\n"
        self._file.write_text(f"user {getpass.getuser()}\n{listener}{settings}\n")
        self._process, self._subscribers = None, []

    def start(self):
        self._process = subprocess.Popen([program("mosquitto"), "-c", self._file], stderr=subprocess.DEVNULL)

        def listening():
            assert self._process.poll() is None, "Mosquitto refused its config"
            with socket.socket() as probe:
                return probe.connect_ex(("127.0.0.1", self.port)) == 0

        until(listening, what="Mosquitto")
        return self

    def stop(self, kill=False):
        (self._process.kill if kill else self._process.terminate)()
        self._process.wait()

    __enter__ = start

    def __exit__(self, *_):
        for subscriber in self._subscribers:
            subscriber.close()
        self.stop(kill=True)

    def publish(self, topic, payload, *options):
        publish(self.port, topic, payload, *options)

    def forget(self, topic):
        """Clears a topic's retained message."""
        command = [
            program("mosquitto_pub"),
            "-h",
            "127.0.0.1",
            "-p",
            str(self.port),
            "-q",
            "1",
            "-t",
            topic,
            "-r",
            "-n",
        ]
        subprocess.run(command, check=True, timeout=PATIENCE_S)

    def subscribe(self, topic="ota/#", *options):
        self._subscribers.append(Subscriber(self.port, topic, *options))
        return self._subscribers[-1]


def publish(port, topic, payload, *options):
    data = payload if isinstance(payload, bytes) else json.dumps(payload).encode()
    command = [program("mosquitto_pub"), "-h", "127.0.0.1", "-p", str(port), "-q", "1", "-t", topic, "-s", *options]
    subprocess.run(command, input=data, check=True, timeout=PATIENCE_S)


class Subscriber:
    """mosquitto_sub at QoS 1. It is subscribed when the constructor returns."""

    def __init__(self, port, topic, *options):
        self.received = []  # (arrival, topic, retained, payload)
        self._ready = threading.Event()
        command = [program("stdbuf"), "-oL", program("mosquitto_sub"), "-h", "127.0.0.1", "-p", str(port), "-q", "1"]
        command += ["-t", topic, "-d", "-i", uuid.uuid4().hex[:20], "-F", "> %t %r %x", *options]
        self._process = subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.DEVNULL, text=True)
        threading.Thread(target=self._read, daemon=True).start()
        assert self._ready.wait(PATIENCE_S), "mosquitto_sub did not subscribe"

    def _read(self):
        for line in self._process.stdout:
            if line.startswith("Subscribed"):
                self._ready.set()
            elif line.startswith("> ") and line.endswith("\n"):
                _, topic, retained, payload = line[:-1].split(" ")
                self.received.append((time.time(), topic, retained == "1", bytes.fromhex(payload)))

    def raw(self, channel):
        return [payload for _, topic, _, payload in list(self.received) if topic.endswith(f"/{channel}")]

    def json(self, channel):
        return [json.loads(payload) for payload in self.raw(channel) if payload]  # an empty one only clears the topic

    def wait(self, channel, timeout_s=PATIENCE_S, **fields):
        """The first message on a channel that has these fields."""
        return until(
            lambda: next((m for m in self.json(channel) if all(m.get(k) == v for k, v in fields.items())), None),
            timeout_s,
            f"{channel} {fields}",
        )

    def close(self):
        self._process.kill()
        self._process.wait()
