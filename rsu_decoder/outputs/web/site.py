"""What each route answers."""

import json
from collections.abc import Callable
from functools import partial
from http import HTTPStatus
from importlib.resources import files

from rsu_decoder.common.health import Health
from rsu_decoder.network.settings import MAX_NODES
from rsu_decoder.outputs.web.metrics import Metrics
from rsu_decoder.outputs.web.network_view import NetworkView
from rsu_decoder.outputs.web.server import Reply, Routes

_JSON = "application/json"
_TYPES = {"html": "text/html", "css": "text/css", "js": "text/javascript", "svg": "image/svg+xml"}


def site(view: NetworkView, health: Health, clock: Callable[[], float], title: str) -> Routes:
    def state() -> Reply:
        snapshot = view.snapshot(clock())
        problems = [{"kind": "daemon", "text": text} for text in health.problems.values()]
        snapshot |= {"title": title, "alerts": problems + snapshot["alerts"]}
        return Reply(json.dumps(snapshot).encode(), _JSON)

    def verdict() -> Reply:
        problems = health.problems
        body = json.dumps({"ok": not problems, "problems": problems}) + "\n"
        status = HTTPStatus.SERVICE_UNAVAILABLE if problems else HTTPStatus.OK
        return Reply(body.encode(), _JSON, status)

    def detail(node: int) -> Reply:
        return Reply(json.dumps(view.detail(node)).encode(), _JSON)

    metrics = Metrics(view, health, clock)
    routes: dict[str, Callable[[], Reply]] = {
        "/state.json": state,
        "/health": verdict,
        "/metrics": lambda: Reply(metrics.text(), "text/plain; version=0.0.4; charset=utf-8"),
    }
    routes |= {f"/nodes/{node}.json": partial(detail, node) for node in range(1, MAX_NODES)}
    for file in (files(__package__) / "page").iterdir():
        if kind := _TYPES.get(file.name.rpartition(".")[2]):
            route = "/" + file.name.removesuffix("index.html")
            routes[route] = partial(Reply, file.read_bytes(), f"{kind}; charset=utf-8")
    return routes
