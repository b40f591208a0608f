"""The web output."""

import logging
from collections.abc import Mapping, Sequence

from rsu_decoder.blame.finding import Finding
from rsu_decoder.common.clock import Step
from rsu_decoder.network.network import Network
from rsu_decoder.outputs.listener import Listener, OutputContext
from rsu_decoder.outputs.web.network_view import NetworkView
from rsu_decoder.outputs.web.server import WebServer
from rsu_decoder.outputs.web.site import site
from rsu_decoder.pipeline.record import Record
from rsu_decoder.pipeline.report import Report

_log = logging.getLogger(__name__)


class WebOutput(Listener):
    def __init__(self, context: OutputContext) -> None:

        super().__init__(context)
        address, health, wall = context.outputs.web, context.health, context.clock.wall
        assert address
        self.view = NetworkView(context.network, wall())
        title = "simulation" if context.role == "simulation" else context.name
        self._server = WebServer(address, site(self.view, health, wall, title), health)
        self.url = self._server.url
        _log.info("live map: %s", self.url)
        if self._server.is_public:
            _log.warning("anyone who can reach %s can read the payloads and paths", address)

    def on_history(self, records: Sequence[Record], reports: Sequence[Report]) -> None:
        self.view.add(records, reports, history=True)

    def on_records(self, records: Sequence[Record], reports: Sequence[Report]) -> None:
        self.view.add(records, reports)

    def on_findings(self, findings: Sequence[Finding]) -> None:
        self.view.findings = list(findings)

    def on_network(self, network: Network) -> None:
        self.view.network = network

    def on_clock_step(self, step: Step) -> None:
        self.view.shift(step.by_s)

    def on_rsus(self, troubles: Mapping[str, str | None]) -> None:
        self.view.rsus = dict(troubles)

    def close(self) -> None:
        self._server.close()
