"""One connection to a broker, driven by its caller's thread. Every wait has a limit.

paho's own thread is not used: it can end unseen, and stopping it is a race.
"""

import select
import socket
import ssl
import time
from collections.abc import Callable, Iterable, Sequence
from contextlib import suppress
from typing import TYPE_CHECKING, Any, NamedTuple

from rsu_decoder.common.errors import NceeError
from rsu_decoder.network.daemon_settings import Address

if TYPE_CHECKING:
    from paho.mqtt.client import Client, MQTTMessage

STUCK_S = 120.0
"""Longer than any one step here: a name look-up, then TCP and TLS, each to its own limit."""

_KEEPALIVE_S = 30
_REPLY_S = 60.0  # over a poor cellular link
_SLICE_S = 0.5
_MAX_IN_FLIGHT = 200
_HOLD_ON = hasattr(socket, "TCP_CORK")  # elsewhere, turning TCP_NODELAY off does much the same
_HOLD = getattr(socket, "TCP_CORK", socket.TCP_NODELAY)
_UNSUPPORTED_VERSION = 0x84
_FIXES = {
    0x85: "; set another [mqtt] client_id",
    0x86: "; check [mqtt] username and the password",
    0x87: "; check [mqtt] username and the password",
}


class Message(NamedTuple):
    topic: str
    body: str
    retain: bool = False


class VersionRefusedError(ConnectionError):
    """The broker says that it does not speak this version of MQTT."""


class HungUpError(ConnectionError):
    """The broker closed the connection with no reason given."""


def explain(error: Exception) -> str:
    if isinstance(error, OSError):
        return str(error.strerror or error)
    return str(error) if isinstance(error, NceeError) else f"please report: {error!r}"


class Connection:
    """Each method raises an OSError once it is lost. `beat` is called all through a wait."""

    def __init__(
        self, client: "Client", address: Address, beat: Callable[[], None], **options: Any
    ) -> None:
        """`options` go to paho's `connect`."""
        self.heard_at = time.monotonic()
        """When the broker last showed that it is alive."""
        self._client, self._beat = client, beat
        self._window = 0
        self._failure: OSError | None = None
        self._replies: dict[int, Any] = {}
        self._inbox: list[MQTTMessage] = []
        client.on_connect, client.on_disconnect = self._on_connect, self._on_disconnect
        client.on_publish = client.on_subscribe = self._on_reply
        client.on_message = lambda _client, _data, message: self._inbox.append(message)
        client.max_inflight_messages_set(0)  # `publish` keeps to the broker's own limit
        try:
            client.connect(*address, keepalive=_KEEPALIVE_S, **options)
            self._socket().setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            self._expect(lambda: self._window > 0)
        except BaseException:
            self.close()
            raise

    def publish(self, messages: Sequence[Message]) -> tuple[int, str | None]:
        """How many in a row the broker accepted, and its reason for refusing the next."""
        ids: list[int] = []
        self._replies.clear()
        for topic, body, retain in messages:
            self._expect(lambda: len(ids) - len(self._replies) < self._window)
            ids.append(self._client.publish(topic, body, qos=1, retain=retain).mid)
        self._expect(lambda: len(self._replies) == len(ids))
        for count, reason in enumerate(map(self._replies.__getitem__, ids)):
            if reason.is_failure:
                return count, str(reason)
        return len(ids), None

    def publish_once(self, message: Message) -> None:
        """Unconfirmed, and not queued for a subscriber that is away."""
        self._client.publish(message.topic, message.body, qos=0, retain=message.retain)

    def subscribe(self, topics: str) -> None:
        self._replies.clear()
        self._client.subscribe(topics, qos=1)
        self._expect(lambda: bool(self._replies))
        ((granted,),) = self._replies.values()
        if granted.value != 1:
            raise ConnectionError(f"it denies {topics} at QoS 1; allow that in its access rules")

    def receive(self, timeout_s: float, count: int, size: int) -> "list[MQTTMessage]":
        """What has come, stopping at about `count` messages or `size` bytes."""
        inbox = self._inbox
        self.poll(0 if inbox else timeout_s)
        while inbox and len(inbox) < count and (size := size - len(inbox[-1].payload)) > 0:
            before = len(inbox)
            self._client.loop_read()
            if len(inbox) == before:
                break
        self._inbox = []
        return inbox

    def acknowledge(self, messages: "Iterable[MQTTMessage]") -> None:
        """In few segments, so that the broker is not woken for each."""
        link = self._socket()
        link.setsockopt(socket.IPPROTO_TCP, _HOLD, _HOLD_ON)
        for message in messages:
            self._client.ack(message.mid, message.qos)
        self._socket().setsockopt(socket.IPPROTO_TCP, _HOLD, not _HOLD_ON)

    def poll(self, timeout_s: float = 0) -> None:
        """Call it every few seconds, which also keeps the connection alive."""
        self._beat()
        client, link = self._client, self._socket()
        is_buffered = isinstance(link, ssl.SSLSocket) and link.pending() > 0
        writing = [link] if client.want_write() else []
        readable, writable, _ = select.select([link], writing, [], 0 if is_buffered else timeout_s)
        if (readable or is_buffered) and not client.loop_read():
            self.heard_at = time.monotonic()
        if writable:
            client.loop_write()
        client.loop_misc()
        self._socket()

    def leave(self) -> None:
        """Say goodbye, so that the broker drops the will."""
        self._client.disconnect()

    def close(self) -> None:
        if link := self._client.socket():
            with suppress(OSError):
                link.close()

    def _socket(self) -> Any:
        link = self._client.socket()
        if self._failure or link is None:
            raise self._failure or HungUpError("it closed the connection")
        return link

    def _expect(self, condition: Callable[[], bool]) -> None:
        end = time.monotonic() + _REPLY_S
        while not condition():
            if time.monotonic() > end:
                raise TimeoutError("it does not answer")
            self.poll(_SLICE_S)

    def _on_connect(self, _client: Any, _data: Any, _flags: Any, reason: Any, more: Any) -> None:
        if reason.value == _UNSUPPORTED_VERSION:
            self._failure = VersionRefusedError(str(reason))
        elif reason.is_failure:
            self._failure = ConnectionError(f"{reason}{_FIXES.get(reason.value, '')}")
        else:
            self._window = min(getattr(more, "ReceiveMaximum", _MAX_IN_FLIGHT), _MAX_IN_FLIGHT)

    def _on_disconnect(self, _client: Any, _data: Any, flags: Any, reason: Any, _more: Any) -> None:
        if self._failure:
            return
        if flags.is_disconnect_packet_from_server:
            self._failure = ConnectionError(f"it closed the connection: {reason}")
        elif reason == "Keep alive timeout":
            self._failure = TimeoutError("it does not answer")

    def _on_reply(self, _client: Any, _data: Any, mid: int, reason: Any, _more: Any) -> None:
        self._replies[mid] = reason
