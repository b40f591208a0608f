"""Connecting to a broker, and one connection, which its caller's worker drives.

paho's own thread is not used: it can end unseen, and stopping it is a race. Every wait has a limit.
"""

import hashlib
import os
import socket
import ssl
import time
from collections.abc import Callable, Iterable
from contextlib import suppress
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

from rsu_decoder.common.errors import InputError, NceeError, require
from rsu_decoder.common.worker import Worker
from rsu_decoder.inputs.text import read_text
from rsu_decoder.network.daemon_settings import Address, Broker
from rsu_decoder.network.network import Network

if TYPE_CHECKING:
    from paho.mqtt.client import Client, MQTTMessage

STUCK_S = 120.0
"""Longer than any one step here: a name look-up, then TCP and TLS, each to its own limit."""
REPLY_S = 60.0
"""For the broker's answer, over a poor cellular link."""
MAX_UNACKNOWLEDGED = 1000
"""Messages that the broker may send ahead. With MQTT 3.1.1 its own setting rules."""

_PASSWORD_VARIABLE = "NCEE_MQTT_PASSWORD"
_MAX_PASSWORD_BYTES = 2**16 - 1  # MQTT's own limit
_MAX_CLIENT_ID = 23  # letters and digits; a broker may refuse any other id
_KEEPALIVE_S = 30
_FOR_EVER_S = 2**32 - 1
_SLICE_S = 0.5
_MAX_IN_FLIGHT = 200
_MAX_PACKET_BYTES = 2**28 - 1  # MQTT's own limit
_PUBLISH_HEADER_BYTES = 10  # the most, with no properties
_HOLD_ON = hasattr(socket, "TCP_CORK")  # elsewhere, turning TCP_NODELAY off does much the same
_HOLD = getattr(socket, "TCP_CORK", socket.TCP_NODELAY)

_PROTOCOL_ERROR = 2  # paho's code
_UNSUPPORTED_VERSION, _TAKEN_OVER, _NO_RETAIN, _NO_QOS = 0x84, 0x8E, 0x9A, 0x9B
_FIXES = {
    0x85: "; set another [mqtt] client_id",
    0x86: "; check [mqtt] username and the password",
    0x87: "; check [mqtt] username and the password",
}


class Message(NamedTuple):
    topic: str
    body: str | bytes
    retain: bool = False

    @property
    def size(self) -> int:
        body = self.body.encode() if isinstance(self.body, str) else self.body
        return _PUBLISH_HEADER_BYTES + len(self.topic.encode()) + len(body)


class BrokerLimits(NamedTuple):
    in_flight: int = _MAX_IN_FLIGHT
    packet_bytes: int = _MAX_PACKET_BYTES
    qos: int = 1
    can_retain: bool = True
    has_subscription_ids: bool = False


class ConnectRefusedError(ConnectionError):
    """The broker has refused the connection, with this reason code."""

    def __init__(self, code: int, reason: str) -> None:
        super().__init__(reason + _FIXES.get(code, ""))
        self.code = code


class HungUpError(ConnectionError):
    """The broker closed the connection with no reason, or for another client with our id."""


class UnreadableReplyError(ConnectionError):
    """paho could not read the broker's reply, and has hung up."""


def explain(error: Exception) -> str:
    if isinstance(error, OSError):
        return str(error.strerror or error)
    return str(error) if isinstance(error, NceeError) else f"please report: {error!r}"


class Dialer:
    """Makes connections from the [mqtt] settings. Each reads the password and certificates anew."""

    def __init__(
        self, network: Network, broker: Broker, identity: str, *, persistent: bool = False
    ) -> None:
        """A mistake in the files raises here. The same `identity` gives the same client id.

        The broker keeps a `persistent` client's messages while it is away.
        """
        self._paho = require("paho.mqtt.client", "mqtt")
        self._settings = settings = network.settings.mqtt
        self._folder, self._has_tls, self._persistent = network.folder, broker.tls, persistent
        if not broker.tls and (settings.ca_file or settings.cert_file):
            raise InputError("[mqtt] has certificates, but the URL is not TLS; use mqtts://")
        self.address = broker.address
        self.client_id = settings.client_id or client_id(network, identity)
        self._has_spoken_5 = False
        self._tls_context()
        self._password()

    def connect(self, worker: Worker, will: Message | None = None) -> "Connection":
        """With MQTT 5 wherever it is spoken, since 3.1.1 confirms even what it throws away."""
        is_mqtt5, will_qos, hang_ups = True, 1, 0
        while True:
            client = self._client(is_mqtt5)
            if will:
                client.will_set(will.topic, will.body, will_qos, will.retain)
            try:
                connection = Connection(client, self.address, worker, self._options(is_mqtt5))
            except ConnectRefusedError as error:
                if error.code == _UNSUPPORTED_VERSION and is_mqtt5:
                    is_mqtt5 = False
                elif error.code == _NO_RETAIN and will and will.retain:
                    will = will._replace(retain=False)
                elif error.code == _NO_QOS and will_qos:
                    will_qos = 0
                else:
                    raise
            except HungUpError:
                # Some old brokers just hang up. So does a new one as it restarts, but not twice.
                if self._has_spoken_5 or not is_mqtt5:
                    raise
                hang_ups += 1
                is_mqtt5 = hang_ups < 2
            else:
                self._has_spoken_5 = is_mqtt5
                return connection

    def _client(self, is_mqtt5: bool) -> "Client":
        """Good for one connection: paho would resend at once what the last one left unconfirmed."""
        paho = self._paho
        client: Client = paho.Client(
            paho.CallbackAPIVersion.VERSION2,
            self.client_id,
            clean_session=None if is_mqtt5 else not self._persistent,
            protocol=paho.MQTTv5 if is_mqtt5 else paho.MQTTv311,
            reconnect_on_failure=False,
            manual_ack=True,
        )
        if context := self._tls_context():
            client.tls_set_context(context)
        if self._settings.username:
            client.username_pw_set(self._settings.username, self._password())
        return client

    def _options(self, is_mqtt5: bool) -> dict[str, Any]:
        if not (is_mqtt5 and self._persistent):
            return {}
        wishes = self._paho.Properties(self._paho.PacketTypes.CONNECT)
        wishes.SessionExpiryInterval, wishes.ReceiveMaximum = _FOR_EVER_S, MAX_UNACKNOWLEDGED
        return {"clean_start": False, "properties": wishes}

    def _path(self, name: str | None) -> Path | None:
        return self._folder / os.path.expanduser(name) if name else None

    def _password(self) -> str | None:
        if file := self._path(self._settings.password_file):
            return read_text(file, limit=_MAX_PASSWORD_BYTES).rstrip("\n")
        return os.environ.get(_PASSWORD_VARIABLE)

    def _tls_context(self) -> ssl.SSLContext | None:
        if not self._has_tls:
            return None
        settings = self._settings
        name = "ca_file"
        try:
            context = ssl.create_default_context(cafile=self._path(settings.ca_file))
            if certificate := self._path(settings.cert_file):
                name = "cert_file or key_file"
                context.load_cert_chain(certificate, self._path(settings.key_file), password="")
        except OSError as error:
            raise InputError(
                f"cannot load [mqtt] {name} ({error.strerror}); give an unencrypted PEM file, "
                f"by a path from {self._folder}"
            ) from error
        return context


def client_id(network: Network, identity: str) -> str:
    digest = hashlib.sha256(f"{network.tag} {network.settings.mqtt.topic} {identity}".encode())
    return f"ncee{digest.hexdigest()}"[:_MAX_CLIENT_ID]


class Connection:
    """Each method raises an OSError once the connection is lost."""

    def __init__(
        self, client: "Client", address: Address, worker: Worker, options: dict[str, Any]
    ) -> None:
        self.is_mqtt5 = client.protocol == 5
        self.limits = BrokerLimits()
        self.replies: dict[int, Any] = {}
        """paho's reason code for each id that `publish` gave. The caller removes them."""
        self.heard_at = time.monotonic()
        """When the broker last showed that it is alive."""
        self._client, self._worker = client, worker
        self._is_accepted = False
        self._failure: OSError | None = None
        self._inbox: list[MQTTMessage] = []
        client.on_connect, client.on_disconnect = self._on_connect, self._on_disconnect
        client.on_publish = client.on_subscribe = self._on_reply
        client.on_message = lambda _client, _data, message: self._inbox.append(message)
        client.max_inflight_messages_set(0)  # the caller keeps to the broker's own limit
        try:
            client.connect(*address, keepalive=_KEEPALIVE_S, **options)
            self._socket().setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            self.wait_for(lambda: self._is_accepted)
        except BaseException as error:
            self.close()
            if isinstance(error, BrokenPipeError):  # which callers take for standard output's
                raise HungUpError("it closed the connection") from error
            raise

    def publish(self, message: Message, qos: int = 1) -> int:
        """As surely as the broker allows. At QoS 0 the reply says only that it was written."""
        topic, body, retain = message
        qos, retain = min(qos, self.limits.qos), retain and self.limits.can_retain
        return self._client.publish(topic, body, qos, retain).mid

    def subscribe(
        self, topics: str, qos: int, *, without_own: bool = False, mark: int | None = None
    ) -> int | None:
        """The QoS that the broker grants, or None if it refuses.

        With a `mark`, each message has it as its subscription id, and keeps its retain flag.
        """
        if self.is_mqtt5:
            paho = require("paho.mqtt.client", "mqtt")
            options = paho.SubscribeOptions(qos, without_own, retainAsPublished=bool(mark))
            more = paho.Properties(paho.PacketTypes.SUBSCRIBE)
            if mark:
                more.SubscriptionIdentifier = mark
            _, key = self._client.subscribe(topics, options=options, properties=more)
        else:
            _, key = self._client.subscribe(topics, qos)
        self.wait_for(lambda: key in self.replies)
        (granted,) = self.replies.pop(key or 0)
        return None if granted.is_failure else int(granted.value)

    def receive(self, wait_s: float, max_bytes: int = 2**22) -> "list[MQTTMessage]":
        """What has come, up to about so many bytes. It waits only if there is nothing yet."""
        inbox = self._inbox
        self.poll(0 if inbox else wait_s)
        while inbox and len(inbox) < MAX_UNACKNOWLEDGED and max_bytes > 0:
            before = len(inbox), len(self.replies)
            max_bytes -= len(inbox[-1].payload)
            self._read()
            if (len(inbox), len(self.replies)) == before:
                break
        self._inbox = []
        return inbox

    def acknowledge(self, messages: "Iterable[MQTTMessage]") -> None:
        """In few segments, so that the broker is not woken for each."""
        self._socket().setsockopt(socket.IPPROTO_TCP, _HOLD, _HOLD_ON)
        for message in messages:
            self._client.ack(message.mid, message.qos)
        self._socket().setsockopt(socket.IPPROTO_TCP, _HOLD, not _HOLD_ON)

    def poll(self, wait_s: float = 0) -> None:
        """Call it every few seconds, which keeps the connection alive. A wake ends the wait."""
        client, link = self._client, self._socket()
        is_buffered = isinstance(link, ssl.SSLSocket) and link.pending() > 0
        writing = [link] if client.want_write() else []
        readable, writable = self._worker.select([link], writing, 0 if is_buffered else wait_s)
        if readable or is_buffered:
            self._read()
        if writable:
            client.loop_write()
        client.loop_misc()
        self._socket()

    def wait_for(self, condition: Callable[[], object]) -> None:
        end = time.monotonic() + REPLY_S
        while not condition():
            if self._worker.is_stopping:
                end = min(end, time.monotonic() + 2 * _SLICE_S)
            if time.monotonic() > end:
                raise TimeoutError("it does not answer")
            self.poll(_SLICE_S)

    def leave(self) -> None:
        """Say goodbye, so that the broker drops the will."""
        self._client.disconnect()

    def close(self) -> None:
        if link := self._client.socket():
            with suppress(OSError):
                link.close()

    def _read(self) -> None:
        code = self._client.loop_read()
        if not code:
            self.heard_at = time.monotonic()
        elif code == _PROTOCOL_ERROR and self._is_accepted and not self._failure:
            self._failure = UnreadableReplyError("its reply breaks the rules of MQTT")

    def _socket(self) -> Any:
        link = self._client.socket()
        if self._failure or link is None:
            raise self._failure or HungUpError("it closed the connection")
        return link

    def _on_connect(self, _client: Any, _data: Any, _flags: Any, reason: Any, more: Any) -> None:
        if reason.is_failure:
            self._failure = ConnectRefusedError(reason.value, str(reason))
            return
        self._is_accepted = True
        self.limits = BrokerLimits(
            min(getattr(more, "ReceiveMaximum", _MAX_IN_FLIGHT), _MAX_IN_FLIGHT),
            getattr(more, "MaximumPacketSize", _MAX_PACKET_BYTES),
            min(getattr(more, "MaximumQoS", 1), 1),
            bool(getattr(more, "RetainAvailable", True)),
            self.is_mqtt5 and bool(getattr(more, "SubscriptionIdentifierAvailable", True)),
        )

    def _on_disconnect(self, _client: Any, _data: Any, flags: Any, reason: Any, _more: Any) -> None:
        if self._failure:
            return
        if flags.is_disconnect_packet_from_server:
            kind = HungUpError if reason.value == _TAKEN_OVER else ConnectionError
            self._failure = kind(f"it closed the connection: {reason}")
        elif reason == "Keep alive timeout":
            self._failure = TimeoutError("it does not answer")

    def _on_reply(self, _client: Any, _data: Any, key: int, reason: Any, _more: Any) -> None:
        self.replies[key] = reason
