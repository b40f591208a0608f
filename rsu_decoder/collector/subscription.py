"""A session that the broker keeps, with its messages, while the collector is away."""

from collections.abc import Callable
from functools import cache
from typing import Any

from rsu_decoder.network.daemon_settings import Broker
from rsu_decoder.network.network import Network
from rsu_decoder.outputs.mqtt_client import ClientMaker
from rsu_decoder.outputs.mqtt_connection import Connection, VersionRefusedError

IN_FLIGHT = 1000
"""Messages that may await one commit. With MQTT 3.1.1 the broker's own setting rules."""
_FOR_EVER = 2**32 - 1


class Subscription:
    def __init__(self, network: Network, broker: Broker) -> None:
        self.address = broker.address
        self._maker = ClientMaker(network, broker, f"collector {network.settings.rsu.name or ''}")
        _share_property_tables()
        self._topics = f"{network.settings.mqtt.topic}/#"

    def connect(self, beat: Callable[[], None]) -> Connection:
        from paho.mqtt.packettypes import PacketTypes
        from paho.mqtt.properties import Properties

        wishes = Properties(PacketTypes.CONNECT)  # type: ignore[no-untyped-call]
        wishes.SessionExpiryInterval, wishes.ReceiveMaximum = _FOR_EVER, IN_FLIGHT
        try:
            client = self._maker.new(mqtt5=True)
            link = Connection(client, self.address, beat, clean_start=False, properties=wishes)
        except VersionRefusedError:
            link = Connection(self._maker.new(mqtt5=False, persistent=True), self.address, beat)
        try:
            link.subscribe(self._topics)
        except BaseException:
            link.close()
            raise
        return link


@cache
def _share_property_tables() -> None:
    """paho builds the same constant tables for each message, in a quarter of our time."""
    from paho.mqtt.properties import Properties

    build: Any = Properties.__init__

    @cache
    def blank(packet_type: int) -> dict[str, Any]:
        build(sample := Properties.__new__(Properties), packet_type)
        return vars(sample)

    def copy_blank(self: Properties, packetType: int) -> None:
        vars(self).update(blank(packetType))

    Properties.__init__ = copy_blank  # type: ignore[method-assign]
