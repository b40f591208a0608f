"""Makes paho clients from the [mqtt] settings, having checked their files once."""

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


class ClientMaker:
    def __init__(self, network: Network, broker: Broker) -> None:
        self._paho = require("paho.mqtt.client", "mqtt")
        self._settings = settings = network.settings.mqtt
        self._folder = network.folder
        if not broker.tls and (settings.ca_file or settings.cert_file):
            raise InputError("[mqtt] has certificates, but the URL is not TLS; use mqtts://")
        self._context = self._tls_context() if broker.tls else None
        self._password = os.environ.get(_PASSWORD_VARIABLE)
        if file := self._path(settings.password_file):
            self._password = read_text(file, limit=_MAX_PASSWORD_BYTES).rstrip("\n")

    def new(self, client_id: str) -> "Client":
        """Good for one connection: paho would resend at once what the last one left unconfirmed."""
        version = self._paho.CallbackAPIVersion.VERSION2
        client: Client = self._paho.Client(version, client_id, reconnect_on_failure=False)
        if self._context:
            client.tls_set_context(self._context)
        if self._settings.username:
            client.username_pw_set(self._settings.username, self._password)
        return client

    def _path(self, name: str | None) -> Path | None:
        return self._folder / os.path.expanduser(name) if name else None

    def _tls_context(self) -> ssl.SSLContext:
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
