"""A real Mosquitto on loopback, and a subscriber to it."""

import getpass
import select
import socket
import socketserver
import subprocess
import threading
from contextlib import contextmanager, suppress

from paho.mqtt import client as paho
from polling import wait_until

from rsu_decoder.outputs.mqtt import Publisher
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


@contextmanager
def only_mqtt_3(broker):
    """The port of a relay to `broker` that hangs up on MQTT 5, as some old brokers do."""

    class Relay(socketserver.BaseRequestHandler):
        def handle(self):
            client, hello = self.request, self.request.recv(4096)
            if b"MQTT\5" in hello:
                return
            with suppress(OSError), socket.create_connection(("127.0.0.1", broker.port)) as far:
                far.sendall(hello)
                while True:
                    for end in select.select([client, far], [], [])[0]:
                        if not (data := end.recv(65536)):
                            return
                        (far if end is client else client).sendall(data)

    with socketserver.ThreadingTCPServer(("127.0.0.1", 0), Relay) as server:
        server.daemon_threads = True
        threading.Thread(target=server.serve_forever, args=(0.02,), daemon=True).start()
        try:
            yield server.server_address[1]
        finally:
            server.shutdown()


def publisher(sink):
    return next(listener for listener in sink.listeners if isinstance(listener, Publisher))
