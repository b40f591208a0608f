"""The web output: it follows the daemon's events, and says what each route answers."""

import json
import logging
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from http import HTTPStatus
from importlib.resources import files

from rsu_decoder.blame.finding import Finding
from rsu_decoder.common.clock import Step
from rsu_decoder.network.network import Network
from rsu_decoder.network.settings import MAX_NODES
from rsu_decoder.outputs.listener import Listener, OutputContext
from rsu_decoder.outputs.web.metrics import Metrics
from rsu_decoder.outputs.web.network_view import NetworkView
from rsu_decoder.outputs.web.server import Reply, Routes, WebServer
from rsu_decoder.outputs.web.timeline import Timeline
from rsu_decoder.pipeline.record import Record
from rsu_decoder.pipeline.report import Report

_TYPES = {"html": "text/html", "css": "text/css", "js": "text/javascript", "svg": "image/svg+xml"}

_log = logging.getLogger(__name__)


class WebOutput(Listener):
    def __init__(self, context: OutputContext) -> None:
        super().__init__(context)
        address = context.outputs.web
        assert address
        self.view = NetworkView(context.network, context.liveness, context.clock.wall())
        self._timeline = Timeline(context.database, self.view)
        self._finished_at: float | None = None
        self._server = WebServer(address, self._routes(), context.health)
        self.url = self._server.url
        _log.info("live map: %s", self.url)
        if self._server.is_public:
            _log.warning("anyone who can reach %s can read the payloads and paths", address)

    def on_history(self, records: Sequence[Record], reports: Sequence[Report]) -> None:
        self.view.add(records, reports, history=True)

    def on_records(self, records: Sequence[Record], reports: Sequence[Report]) -> None:
        self.view.add(records, reports)

    def on_findings(self, findings: Sequence[Finding]) -> None:
        self.view.findings = findings

    def on_network(self, network: Network) -> None:
        self.view.network = network

    def on_clock_step(self, step: Step) -> None:
        self.view.shift(step.by_s)

    def on_rsus(self, troubles: Mapping[str, str | None]) -> None:
        self.view.rsus = dict(troubles)

    def on_end(self) -> None:
        self._finished_at = self.context.clock.wall()

    def close(self) -> None:
        self._server.close()

    def _now(self) -> float:
        """Time stops with a simulation, or its nodes would all seem to fall silent."""
        return self.context.clock.wall() if self._finished_at is None else self._finished_at

    def _routes(self) -> Routes:
        metrics = Metrics(self.view, self.context.health, self._now)
        routes: dict[str, Callable[[], Reply]] = {
            "/state.json": self._state,
            "/timeline.json": self._day,
            "/health": self._health,
            "/metrics": lambda: Reply(metrics.text(), "text/plain; version=0.0.4; charset=utf-8"),
        }
        for node in range(1, MAX_NODES):
            routes[f"/nodes/{node}.json"] = partial(self._detail, node)
            routes[f"/nodes/{node}/timeline.json"] = partial(self._day, node)
        for file in (files(__package__) / "page").iterdir():
            if kind := _TYPES.get(file.name.rpartition(".")[2]):
                route = "/" + file.name.removesuffix("index.html")
                routes[route] = partial(Reply, file.read_bytes(), f"{kind}; charset=utf-8")
        return routes

    def _state(self) -> Reply:
        context = self.context
        state = self.view.snapshot(self._now(), context.health.problems)
        title = "simulation" if context.role == "simulation" else context.name
        return _json(state | {"title": title, "finished": self._finished_at is not None})

    def _detail(self, node: int) -> Reply:
        return _json(self.view.detail(node))

    def _day(self, node: int | None = None) -> Reply:
        return _json(self._timeline.day(self._now(), node))

    def _health(self) -> Reply:
        problems = self.context.health.problems
        status = HTTPStatus.SERVICE_UNAVAILABLE if problems else HTTPStatus.OK
        return _json({"ok": not problems, "problems": problems}, status)


def _json(body: object, status: HTTPStatus = HTTPStatus.OK) -> Reply:
    return Reply(json.dumps(body).encode() + b"\n", "application/json", status)
