"""Makes paho clients from the [mqtt] settings. Each reads the password and certificates afresh."""

import hashlib
import os
import ssl
from pathlib import Path
from typing import TYPE_CHECKING

from rsu_decoder.common.errors import InputError
from rsu_decoder.common.extras import require
from rsu_decoder.inputs.text import read_text
from rsu_decoder.network.daemon_settings import Broker
from rsu_decoder.network.network import Network

if TYPE_CHECKING:
    from paho.mqtt.client import Client

_PASSWORD_VARIABLE = "NCEE_MQTT_PASSWORD"
_MAX_PASSWORD_BYTES = 2**16 - 1  # MQTT's own limit
_MAX_CLIENT_ID = 23  # letters and digits; a broker may refuse any other id


class ClientMaker:
    def __init__(self, network: Network, broker: Broker, identity: str) -> None:
        """A mistake in the files raises here. The same `identity` gives the same client id."""
        self._paho = require("paho.mqtt.client", "mqtt")
        self._settings = settings = network.settings.mqtt
        self._folder, self._broker = network.folder, broker
        if not broker.tls and (settings.ca_file or settings.cert_file):
            raise InputError("[mqtt] has certificates, but the URL is not TLS; use mqtts://")
        digest = hashlib.sha256(f"{network.tag} {settings.topic} {identity}".encode()).hexdigest()
        self.client_id = settings.client_id or f"ncee{digest}"[:_MAX_CLIENT_ID]
        self._tls_context()
        self._password()

    def new(self, *, mqtt5: bool, persistent: bool = False) -> "Client":
        """Good for one connection: paho would resend at once what the last one left unconfirmed."""
        paho = self._paho
        client: Client = paho.Client(
            paho.CallbackAPIVersion.VERSION2,
            self.client_id,
            clean_session=None if mqtt5 else not persistent,
            protocol=paho.MQTTv5 if mqtt5 else paho.MQTTv311,
            reconnect_on_failure=False,
            manual_ack=True,
        )
        if context := self._tls_context():
            client.tls_set_context(context)
        if self._settings.username:
            client.username_pw_set(self._settings.username, self._password())
        return client

    def _path(self, name: str | None) -> Path | None:
        return self._folder / os.path.expanduser(name) if name else None

    def _password(self) -> str | None:
        if file := self._path(self._settings.password_file):
            return read_text(file, limit=_MAX_PASSWORD_BYTES).rstrip("\n")
        return os.environ.get(_PASSWORD_VARIABLE)

    def _tls_context(self) -> ssl.SSLContext | None:
        if not self._broker.tls:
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
