"""A real Mosquitto on loopback, and a subscriber to it."""

import getpass
import socket
import subprocess
from contextlib import contextmanager

from paho.mqtt import client as paho
from polling import wait_until

from tools import need


class Mosquitto:
    """Keeps its sessions from one start to the next."""

    def __init__(self, folder):
        self._program, self._folder, self._process = need("mosquitto"), folder, None
        with socket.create_server(("127.0.0.1", 0)) as spare:
            self.port = spare.getsockname()[1]

    def start(self, *settings):
        lines = [
            f"user {getpass.getuser()}",
            "persistence true",
            f"persistence_location {self._folder}/",
            f"listener {self.port} 127.0.0.1",
            *(settings or ["allow_anonymous true"]),
        ]
        (config := self._folder / "mosquitto.conf").write_text("\n".join(lines) + "\n")
        self._process = subprocess.Popen([self._program, "-c", config], stderr=subprocess.PIPE)
        assert any(line.endswith(b" running\n") for line in self._process.stderr)

    def stop(self, *, kill=False):
        if self._process:
            self._process.kill() if kill else self._process.terminate()
            self._process.communicate()
            self._process = None

    @contextmanager
    def subscriber(self, name="backend", prepare=lambda client: None):
        """The messages of every topic, on a persistent session."""
        messages, granted = [], []
        client = paho.Client(paho.CallbackAPIVersion.VERSION2, name, clean_session=False)
        client.reconnect_delay_set(0.05, 0.05)
        client.on_connect = lambda *_: client.subscribe("#", qos=1)
        client.on_subscribe = lambda *_: granted.append(True)
        client.on_message = lambda _client, _data, message: messages.append(message)
        prepare(client)
        client.connect("127.0.0.1", self.port)
        client.loop_start()
        try:
            wait_until(lambda: granted)
            yield messages
        finally:
            client.disconnect()
            client.loop_stop()
