"""Headless Chromium on the live page, and made-up traffic to show there."""

import json
import random
from contextlib import contextmanager
from urllib.request import urlopen

from playwright.sync_api import expect, sync_playwright
from polling import wait_until
from roadside import record

from rsu_decoder.daemon.sink import Outputs, Sink
from rsu_decoder.network.daemon_settings import web_address
from tools import need

SCREENS = {
    "desktop": {"viewport": {"width": 1280, "height": 800}},
    "phone": {"viewport": {"width": 390, "height": 720}, "is_mobile": True, "has_touch": True},
}
NIGHT = 1772334000.0
"""03:00 UTC on Sunday 1 March 2026."""

_LOOPBACK_ONLY = [
    "--disable-background-networking",
    "--disable-component-update",
    "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1",
]

expect.set_options(timeout=30_000)


@contextmanager
def chromium():
    program = need("chromium")
    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=program, args=_LOOPBACK_ONLY)


def new_page(browser, screen):
    return browser.new_page(**SCREENS[screen], timezone_id="UTC")


@contextmanager
def visit(page, url):
    """Fails on any error of a script, and on any request to somewhere else."""
    faults = []
    watchers = {
        "request": lambda request: request.url.startswith(url) or faults.append(request.url),
        "pageerror": lambda error: faults.append(error.stack),
        "console": lambda note: "Content Security" in note.text and faults.append(note.text),
    }
    for event, watcher in watchers.items():
        page.on(event, watcher)
    try:
        page.mouse.move(0, 0)
        page.goto(url)
        expect(page.locator("#nodes tr").first).to_be_attached()
        yield page
    finally:
        for event, watcher in watchers.items():
            page.remove_listener(event, watcher)
        page.goto("about:blank")
        assert not faults


def web_sink(network, clock, **options):
    """`clock` is a time, or a function that gives one."""
    wall = clock if callable(clock) else lambda: clock
    return Sink(network, Outputs(web=web_address(0)), clock=wall, **options)


def fetch(sink, route):
    with urlopen(sink.web_url + route, timeout=60) as reply:
        return json.load(reply)


def whole_day(sink, route="timeline.json"):
    wait_until(lambda: fetch(sink, route)["is_complete"])
    return fetch(sink, route)


def random_tree(nodes, max_hops, seed=1):
    """A path for each node."""
    rng, paths = random.Random(seed), [(0,)]
    for node in range(1, nodes):
        paths.append((node, *rng.choice([path for path in paths if len(path) <= max_hops])))
    return paths[1:]


def readings(paths, since, until, every_s=10, payload=lambda node, time: b"21C"):
    """Each source sends at a steady pace, and its ids count from time 0."""
    return [
        record(path, seq=turn, time=time, payload=payload(path[0], time))
        for turn in range(int(since // every_s), int(until // every_s))
        for place, path in enumerate(paths)
        for time in [(turn + place / len(paths)) * every_s]
    ]
