"""The live page, in headless Chromium."""

import random
from contextlib import contextmanager
from dataclasses import replace
from itertools import combinations

import pytest
from playwright.sync_api import expect, sync_playwright
from roadside import lossy_records, record, small_folder

from rsu_decoder.daemon.sink import Outputs, Sink
from rsu_decoder.network.daemon_settings import web_address
from rsu_decoder.pipeline.report import Report
from tools import need

MARKUP = "<img src=x onerror=alert(1)>"

expect.set_options(timeout=30_000)


@pytest.fixture(scope="module")
def browser():
    program = need("chromium")
    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=program)


def sink_for(network):
    return Sink(network, Outputs(web=web_address(0)), simulated=True, clock=lambda: 1000.0)


@contextmanager
def visit(browser, sink):
    with browser.new_page(viewport={"width": 1366, "height": 768}) as page:
        requests, errors = [], []
        page.on("request", lambda request: requests.append(request.url))
        page.on("pageerror", lambda error: errors.append(error))
        page.on("console", lambda note: "Content Security" in note.text and errors.append(note))
        page.goto(sink.web_url)
        expect(page.locator("#connection")).to_have_text("Live")
        yield page
    assert not errors
    assert all(url.startswith(sink.web_url) for url in requests)


def test_it_is_live_lights_a_path_shows_text_and_misses_its_daemon(browser, tmp_path):
    sink = sink_for(small_folder(tmp_path).with_name(2, MARKUP)).__enter__()
    with visit(browser, sink) as page:
        try:
            expect(page.locator("#caption")).to_have_text("no packet yet")
            sink.publish([record((1, 0), seq=n) for n in range(20)])
            sink.publish([record((5, 0), time=400.0), record((4, 0), seal="bad")])
            sink.publish([replace(record((6, 0), status="inconsistent"), path=None)])
            sink.publish([record(payload=MARKUP.encode())])
            newest = page.locator("#packets tr").first
            expect(newest).to_contain_text(f'3 → {MARKUP} → RSU"{MARKUP}"')
            newest.click()
            lit = page.eval_on_selector_all("#lit path", "all => all.map(p => p.dataset.link)")
            assert lit == ["3>2", "2>0"]
            assert page.locator("img").count() == 0
            expect(page.locator("#alerts li")).to_contain_text(["bad seal", "no path explains"])

            def look(link, name):
                return float(page.get_attribute(f'#links [data-link="{link}"]', name))

            assert look("1>0", "stroke-width") > 2 * look("2>0", "stroke-width")
            assert look("5>0", "opacity") < look("2>0", "opacity") / 3
            page.locator("#packets tr", has_text="BAD SEAL").click()
            expect(page.locator("#lit path")).to_have_attribute("data-link", "4>0")
            page.keyboard.press("Escape")
            expect(page.locator("#lit path")).to_have_count(0)
        finally:
            sink.__exit__()
        expect(page.locator("#connection")).to_contain_text("Lost the daemon")


@pytest.mark.parametrize("nodes", [15, 100])
def test_every_node_is_drawn_and_none_covers_another(browser, tmp_path, nodes):
    network = small_folder(tmp_path, nodes=nodes, max_hops=8, scheme="list", symbols=0)
    rng, paths = random.Random(1), [(0,)]
    for node in range(1, nodes):
        paths.append((node, *rng.choice([path for path in paths if len(path) <= 8])))
    with sink_for(network.with_name(3, "W" * 40)) as sink:
        sink.publish([record(path) for path in paths[1:]])
        with visit(browser, sink) as page:
            boxes = page.eval_on_selector_all(
                ".node", "all => all.map(node => node.getBoundingClientRect().toJSON())"
            )
    assert len(boxes) == nodes
    assert max(box["bottom"] for box in boxes) < 768
    assert min(box["left"] for box in boxes) > 0
    for a, b in combinations(boxes, 2):
        apart = max(a["left"] - b["right"], b["left"] - a["right"], a["top"] - b["bottom"])
        assert max(apart, b["top"] - a["bottom"]) > 0


def test_a_finding_leads_its_suspect_is_lit_and_a_click_tells_more(browser, tmp_path):
    records = [replace(one, rsu="ab"[4 in one.path]) for one in lossy_records(1000)]
    report = Report(record((3, 1, 0)), 600, 1, 0.25, 9000, 3300, {"queue_full": 7})
    with sink_for(small_folder(tmp_path)) as sink:
        sink.publish([record((6, 0), time=0.0), *records, record((3, 4, 0), seq=60)], [report])
        with visit(browser, sink) as page:
            expect(page.locator("#alerts li").first).to_contain_text("Relay 1 loses 3")
            expect(page.locator(".node.accused text")).to_have_text(["1"])
            expect(page.locator(".node.root text")).to_have_text(["a", "b"])
            page.click('#nodes [data-node="3"]')
            card = page.locator("#card")
            expect(card).to_contain_text("parent 1 (25% of sends fail), 9,000 bytes free, 3.30 V")
            expect(card.locator("p")).to_contain_text(["Lost 19", "3 → 4 → RSU", "3 → 1 → RSU"])
