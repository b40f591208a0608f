"""The live page in headless Chromium, on a desktop and on a phone. One browser serves all tests."""

import math
import random
import re
import shutil
import struct
from contextlib import ExitStack
from dataclasses import replace
from functools import cache
from itertools import combinations

import pytest
from axe_playwright_python.sync_playwright import Axe
from broker import Mosquitto
from browser import NIGHT, SCREENS, chromium, new_page, random_tree, readings, visit, web_sink
from cli import running
from playwright.sync_api import expect
from roadside import edit, record, roadside_fixture, small_folder  # noqa: F401

from rsu_decoder.network.daemon_settings import web_address
from rsu_decoder.network.network import Network
from rsu_decoder.pipeline.report import Report
from testbed.air import virtual_address
from testbed.traffic import Traffic
from testbed.virtual_xbee.rsu import rsu_on_pty

MARKUP = "<img src=x onerror=alert(1)>"
NOW = NIGHT + 1800
LAYOUT = f"""
[payloads.level]
format = ">h"
nodes = [5]
fields = [{{ name = "{MARKUP}", scale = 0.1, unit = "<b>m" }}]

[node]
leaves = [9]"""
PATHS = [
    *[(1, 0), (2, 1, 0), (3, 1, 0), (4, 0), (5, 4, 0), (6, 5, 4, 0), (7, 0), (8, 4, 0)],
    *[(10, 0), (11, 10, 0), (12, 10, 0)],
]

on_both_screens = pytest.mark.parametrize("screen", SCREENS)


@pytest.fixture(scope="module")
def browser():
    with chromium() as browser:
        yield browser


@pytest.fixture(scope="module")
def pages(browser):
    return {screen: new_page(browser, screen) for screen in SCREENS}


def troubled_network(folder):
    network = edit(small_folder(folder, nodes=16, scheme="list", symbols=0), "\n[node]", LAYOUT)
    for lamp in (1, 2, 3):
        network = network.with_name(9 + lamp, f"North gate lamp {lamp}")
    return network


def troubles():
    """Relay 1 drops 30%, nodes 7 and 8 fall silent, 6 is silent for a while, and 9 is a leaf."""

    def payload(node, time):
        return struct.pack(">h", round(200 + 50 * math.sin(time / 300))) if node == 5 else b"21C"

    def arrives(one):
        is_dropped = one.source in (2, 3) and rng.random() < 0.3
        is_off = one.time > {7: NIGHT + 600, 8: NIGHT + 1200}.get(one.source, math.inf)
        return not (is_dropped or is_off or (one.source == 6 and 0 < one.time - NIGHT < 300))

    rng, since = random.Random(1), NIGHT - 1500
    records = readings(PATHS, since, NOW, payload=payload) + readings([(9, 4, 0)], since, NOW, 300)
    records += [record((4, 0), seq=2**30, seal="bad", time=NOW - 50)]
    records += [replace(record((11, 10, 0), seq=2**30, status="inconsistent"), path=None)]
    records[-1] = replace(records[-1], time=NOW - 40)
    return sorted(filter(arrives, records), key=lambda one: one.time)


@pytest.fixture(scope="module")
def troubled(browser, tmp_path_factory):
    """Gives, for a screen, an open page with five alerts and nothing chosen. Its clock is still."""
    network = troubled_network(tmp_path_factory.mktemp("troubled"))
    with web_sink(network, NOW) as sink, ExitStack() as stack:
        report = Report(record((3, 1, 0), time=NOW - 5), 600, 1, 0.25, 9000, 3300, {"sent": 7})
        sink.publish(troubles(), [report])

        @cache
        def opened(screen):
            page = stack.enter_context(visit(new_page(browser, screen), sink.web_url))
            expect(page.locator("#alerts li.bad")).to_have_count(1)
            expect(page.locator("#events li.finding")).to_be_attached()
            return page

        def reset(screen):
            opened(screen).keyboard.press("Escape")
            opened(screen).evaluate("scrollTo(0, 0)")
            return opened(screen)

        yield reset


def press(screen, locator):
    locator.tap() if screen == "phone" else locator.click()


def lit_links(page):
    return page.eval_on_selector_all("#lit path", "all => all.map(path => path.dataset.link)")


def boxes(page, selector):
    return page.eval_on_selector_all(
        selector, "all => all.map(one => one.getBoundingClientRect().toJSON())"
    )


def focus(page):
    """The id of the list or the control that has it."""
    return page.evaluate("document.activeElement.closest('[id]')?.id")


def serious_faults(page, context=None):
    found = Axe().run(page, context).response["violations"]
    return [
        (one["id"], one["nodes"][0]["html"])
        for one in found
        if one["impact"] in ("serious", "critical")
    ]


def map_url(process):
    return next(line for line in process.stderr if "live map" in line).split()[-1]


# It tells the truth.


def test_the_verdict_follows_the_radio_apart_from_the_connection(pages, roadside):
    roadside.start(web=web_address(0))
    with visit(pages["desktop"], roadside.sink.web_url) as page:
        verdict, connection = page.locator("#verdict"), page.locator("#connection")
        expect(verdict).to_have_text("Waiting for packets")
        roadside.radio.hear([Traffic(roadside.network).send((3, 2, 0))])
        expect(verdict).to_have_text("The network is well")
        expect(page.locator("#summary")).to_contain_text("2 of 2 nodes heard")
        roadside.radio.unplug()
        expect(verdict).to_have_text("Needs attention: the RSU's radio is not connected")
        expect(page.locator(".root.down")).to_be_visible()
        expect(connection).to_have_text("Page connected")
        expect(page.locator("#events")).to_contain_text("The RSU's radio is not connected")
        roadside.stop()
        expect(connection).to_contain_text("Lost the daemon")
        expect(verdict).to_have_text("The network's state is unknown")


def test_a_simulation_warns_of_nodes_never_heard_and_says_that_it_has_finished(pages, tmp_path):
    network = small_folder(tmp_path)  # 6 and 7 are spare
    (links := tmp_path / "links.txt").write_text("1 0\n2 1\n3 1\n4 2\n5 0\n")
    scenario = ["--links", links, "--undirected", "--off", "1@30", "--duration", 200]
    flags = ["--interpreter", "cpython", "--quiet", "--web", 0, "--speed", 1000]
    with running("sim", network.folder, *scenario, *flags) as sim:
        url = map_url(sim)
        for page in pages.values():
            with visit(page, url):
                expect(page.locator("#connection")).to_have_text("The simulation has finished")
                expect(page.locator("#verdict")).to_contain_text("4 of 5 nodes are silent")
                expect(page.locator("#verdict")).to_be_in_viewport(ratio=1)
                expect(page.locator("#summary")).to_contain_text("1 of 5 nodes heard")
                expect(page.locator(".node.silent")).to_have_count(4)


def test_a_collector_shows_an_rsu_that_goes_offline(pages, tmp_path):
    network, broker = small_folder(tmp_path), Mosquitto(tmp_path)
    traffic, daemons = Traffic(network), {}
    with ExitStack() as stack:
        broker.start()
        stack.callback(broker.stop)

        def start(*words):
            mqtt = ["--mqtt", f"127.0.0.1:{broker.port}", "--quiet"]
            return stack.enter_context(running(*words, *mqtt))

        for name in ("north", "south"):
            copy = Network.open(shutil.copytree(network.folder, tmp_path / name))
            edit(copy, "[rsu]", f'[rsu]\nname = "{name}"')
        url = map_url(start("collect", network.folder, "--web", 0))
        page = stack.enter_context(visit(pages["desktop"], url))
        expect(page.locator("#verdict")).to_have_text("Waiting for packets")
        for name, path in (("north", (3, 2, 0)), ("south", (5, 0))):
            radio = stack.enter_context(rsu_on_pty(network))
            daemons[name] = start("rsu", tmp_path / name, "--port", radio.port)
            next(line for line in daemons[name].stderr if "reading" in line)
            radio.hear(virtual_address(path[-2]), traffic.send(path).packet, -60)
        expect(page.locator("#summary")).to_contain_text("3 of 3 nodes heard")
        expect(page.locator("#verdict")).to_have_text("The network is well")
        page.click("#packets tr:has-text('south')")
        assert lit_links(page) == ["5>-1"]
        page.keyboard.press("Escape")
        daemons["south"].kill()
        expect(page.locator("#verdict")).to_have_text("Needs attention: RSU south is offline")
        expect(page.locator("#alerts li")).to_have_text(["RSU south is offline"])
        expect(page.locator(".root.down")).to_contain_text("south")
        expect(page.locator("#events li.outage")).to_contain_text(["RSU south is offline"])


def test_a_silence_outlasts_a_restart_and_the_outage_is_on_the_timeline(pages, tmp_path):
    network, now = small_folder(tmp_path), NIGHT
    with web_sink(network, lambda: now) as sink:
        sink.publish(readings([(1, 0), (2, 1, 0), (3, 1, 0)], NIGHT - 600, NIGHT))
        now += 3 * 3600  # too long ago for the last rows of the database to name node 3
        sink.publish(readings([(1, 0), (2, 1, 0)], NIGHT, now))
    now += 1200
    with web_sink(network, now) as sink, visit(pages["desktop"], sink.web_url) as page:
        assert "1 of 3 nodes is silent" in page.text_content("#verdict")
        expect(page.locator("#events li")).to_have_text(
            ["since 02:59 Node 3 is silent", "06:00 to 06:20 ncee was not running"]
        )
        page.click("#alerts li")
        card = page.locator("#card")
        expect(card).to_contain_text("Silent since 02:59 (3 h)")
        expect(card).to_contain_text("100.0% delivered: 60 received")
        expect(card).to_contain_text("3 → 1 → RSU")


@on_both_screens
def test_five_alerts_can_be_read_and_each_leads_to_its_node(troubled, screen):
    page = troubled(screen)
    alerts, card = page.locator("#alerts li"), page.locator("#card")
    expect(alerts.first).to_contain_text(re.compile("Relay 1 .* (2[7-9]|3[0-3])%"))
    expect(alerts).to_have_count(5)
    expect(page.locator("#verdict")).to_contain_text("2 of 12 nodes are silent")
    for alert in alerts.all():
        expect(alert).to_be_in_viewport(ratio=1)
    press(screen, alerts.first)
    expect(page.locator("#card-name")).to_have_text("Node 1")
    expect(card.locator(".notice.bad")).to_contain_text("Relay 1 ")
    expect(card).to_contain_text(re.compile(r"for 2 nodes; \d+ of 6\d\d packets \(\d\d"))
    press(screen, page.locator("#close"))
    press(screen, alerts.filter(has_text="7").filter(has_text="silent").first)
    expect(card).to_contain_text("Silent since 03:09 (20 min)")
    press(screen, page.locator("#close"))
    press(screen, alerts.filter(has_text="bad seal"))
    expect(card).to_contain_text("1 packet from 4 with a bad seal")


def test_a_dropper_a_silent_node_and_a_leaf_look_different_and_are_in_the_legend(troubled):
    page = troubled("desktop")
    expect(page.locator(".node.accused")).to_have_attribute("data-node", "1")
    fills = {}
    for look, node in (("accused", 1), ("silent", 7), ("leaf", 9)):
        shape = f'.node.{look}[data-node="{node}"] rect'
        fills[look] = page.eval_on_selector(shape, "one => getComputedStyle(one).fill")
        sample = "one => getComputedStyle(one, '::before').backgroundColor"
        assert page.eval_on_selector(f"#legend .{look}", sample) == fills[look]
    assert len(set(fills.values())) == 3
    # The leaf sends every five minutes, where the others are silent after one.
    expect(page.locator('#nodes [data-node="9"]')).to_contain_text(["alive, leaf"])
    expect(page.locator('#nodes [data-node="9"]')).to_contain_text(["5 min ago"])


@on_both_screens
def test_the_timeline_tells_of_the_night_and_a_card_shows_values(troubled, screen):
    page = troubled(screen)
    events = page.locator("#events li")
    expect(events).to_contain_text(
        ["since 03:19 Node 8", "since 03:09 Node 7", "Relay 1", "02:59 to 03:05 Node 6 was"]
    )
    expect(page.locator("#timeline-chart .tick", has_text="03:00")).to_have_count(1)
    expect(page.locator("#timeline-chart rect.silence")).to_have_count(3)
    assert page.locator("#timeline-chart rect.lost").count() > 30
    press(screen, events.nth(3))
    press(screen, page.locator("#card dd button"))
    expect(page.locator("#card")).to_contain_text("300 received, 30 lost")
    press(screen, page.locator('.node[data-node="5"] rect'))
    expect(page.locator("#card-charts")).to_contain_text(f"{MARKUP}: 15 to 25 <b>m")
    expect(page.locator("#card-facts")).to_contain_text(re.compile(r"\(1\)> [\d.]+ <b>m"))
    assert page.locator("img, #card b").count() == 0


# It is easy to use.


def test_everything_works_by_keyboard_and_the_browser_keeps_its_keys(troubled):
    page = troubled("desktop")
    page.focus("#search")
    stops = []
    for _ in range(9):
        page.keyboard.press("Tab")
        stops.append(focus(page))
    assert stops == [*["alerts"] * 5, "nodes", "packets", "dots", "events"]
    for place, name in (("dots", "Node 3"), ("nodes", "Node 3"), ("packets", "Packet of")):
        page.focus(f"#{place} [tabindex='0']")
        for key in ("Home", "ArrowDown", "ArrowDown", "Enter"):
            page.keyboard.press(key)
        expect(page.locator("#card-name")).to_contain_text(name)
        expect(page.locator("#card-name")).to_be_focused()
        assert lit_links(page)
        page.keyboard.press("Escape")
        assert (focus(page), lit_links(page)) == (place, [])
    cancelled = """keys => keys.filter(key => !document.activeElement.dispatchEvent(
        new KeyboardEvent('keydown', {...key, bubbles: true, cancelable: true})))"""
    keys = [{"key": "f", "ctrlKey": True}, {"key": "F5"}, {"key": "Tab"}, {"key": "End"}]
    assert page.evaluate(cancelled, keys) == [{"key": "End"}]


def test_on_a_phone_what_is_tapped_is_on_screen_and_a_swipe_opens_nothing(troubled):
    page = troubled("phone")
    card = page.locator("#card")
    assert page.evaluate("document.documentElement.scrollWidth") == 390
    for row in ('#nodes [data-node="6"]', "#packets tr:has-text('6 → 5')"):
        page.locator(row).first.scroll_into_view_if_needed()
        scrolled = page.evaluate("scrollY")
        page.locator(row).first.tap()
        assert lit_links(page) == ["6>5", "5>4", "4>0"]
        expect(card).to_be_in_viewport(ratio=0.99)
        top = card.bounding_box()["y"]
        assert all(0 < one["top"] < one["bottom"] < top for one in boxes(page, ".node.on"))
        page.tap("#close")
        expect(card).to_be_hidden()
        assert page.evaluate("scrollY") == scrolled > 0

    node = page.locator('.node[data-node="4"] rect')
    node.scroll_into_view_if_needed()
    box, scrolled = node.bounding_box(), page.evaluate("scrollY")
    touch = page.context.new_cdp_session(page)
    for kind, down in (
        ("touchStart", 5),
        ("touchMove", 60),
        ("touchMove", 120),
        ("touchEnd", 0),
    ):
        points = [{"x": box["x"] + 10, "y": box["y"] + down}] * (down > 0)
        touch.send("Input.dispatchTouchEvent", {"type": kind, "touchPoints": points})
    assert page.evaluate("scrollY") < scrolled
    expect(card).to_be_hidden()

    broken_words = """cells => cells.flatMap(cell => [...cell.childNodes])
        .filter(text => text.data)
        .flatMap(text => [...text.data.matchAll(/\\S+/g)].filter(word => {
            const range = new Range();
            range.setStart(text, word.index);
            range.setEnd(text, word.index + word[0].length);
            return range.getClientRects().length > 1;
        }).map(String))"""
    assert page.eval_on_selector_all("td button", broken_words) == []


@on_both_screens
def test_search_finds_a_node_by_name_id_or_state_and_lights_its_route(troubled, screen):
    page = troubled(screen)
    lamps = [page.locator(f'.node[data-node="{node}"] text') for node in (10, 11, 12)]
    labels = [" ".join(lamp.all_text_contents()) for lamp in lamps]
    assert [(label[:2], label[-1]) for label in labels] == [
        ("10", "1"),
        ("11", "2"),
        ("12", "3"),
    ]
    matches = page.locator("#matches li")
    page.fill("#search", "silent")
    expect(matches).to_have_text(["Node 7 silent", "Node 8 silent"])
    page.fill("#search", "nowhere")
    expect(matches).to_have_text(["No node matches."])
    for words in ("12", "LAMP 3"):
        page.fill("#search", words)
        expect(matches.first).to_be_in_viewport()
        page.keyboard.press("Enter") if words == "12" else press(screen, matches.first)
        expect(page.locator("#card-name")).to_have_text("North gate lamp 3 (node 12)")
        assert lit_links(page) == ["12>10", "10>0"]
        press(screen, page.locator("#close"))
    page.evaluate("location.hash = 'node:3'")
    expect(page.locator("#card")).to_contain_text("9,000 bytes free, 3.30 V")


@on_both_screens
def test_lists_stand_still_under_the_reader(pages, tmp_path, screen):
    network = small_folder(tmp_path).with_name(2, MARKUP)
    with web_sink(network, 1000.0) as sink:
        sink.publish([record((5, 0), seq=n, payload=MARKUP.encode()) for n in range(20)])
        with visit(pages[screen], sink.web_url) as page:
            third = page.locator("#packets tr").nth(2)
            third.scroll_into_view_if_needed() if screen == "phone" else third.hover()
            before = third.bounding_box(), third.get_attribute("data-choice")
            sink.publish([record((3, 2, 0)), record((4, 0), seal="bad")])
            expect(page.locator("#alerts li")).to_have_count(1)
            assert third.get_attribute("data-choice") == before[1]
            assert third.bounding_box()["y"] == pytest.approx(before[0]["y"], abs=1)
            order = page.eval_on_selector_all("#nodes tr", "all => all.map(r => r.dataset.node)")
            assert order == list("1234567")
            rows = boxes(page, "#nodes tr")
            press(screen, third)
            expect(page.locator("#card")).to_contain_text(f'"{MARKUP}"')
            assert boxes(page, "#nodes tr") == rows
            press(screen, page.locator("#close"))
            if screen == "phone":  # a pointer has left the list by now
                page.tap("#newer")
            expect(page.locator("#packets tr")).to_contain_text(["BAD SEAL", f"3 → {MARKUP} → RSU"])
            press(screen, page.locator("#packets tr").first)
            assert lit_links(page) == ["4>0"]
            assert page.locator("img").count() == 0


def test_a_link_is_wider_when_busy_and_fades_when_idle(pages, tmp_path):
    with web_sink(small_folder(tmp_path), 1000.0) as sink:
        sink.publish([record((1, 0), seq=n) for n in range(20)])
        sink.publish([record((5, 0), time=400.0), record((2, 0))])
        with visit(pages["desktop"], sink.web_url) as page:

            def look(link, name):
                return float(page.get_attribute(f'#links [data-link="{link}"]', name))

            assert look("1>0", "stroke-width") > 2 * look("2>0", "stroke-width")
            assert look("5>0", "opacity") < look("2>0", "opacity") / 3


# Lights each listed packet in turn, and gives the nodes that its line touches but are not on it.
STRAY_NODES = """rows => rows.flatMap(row => {
    row.click();
    const toScreen = document.getElementById("map").getScreenCTM();
    const others = [...document.querySelectorAll(".node:not(.on)")]
        .map(node => [node.dataset.node, node.querySelector("rect").getBoundingClientRect()]);
    const links = [...document.querySelectorAll("#lit path")];
    if (links.length !== row.textContent.split("→").length - 1) return ["a link is missing"];
    return links.flatMap(link => {
        const steps = Math.ceil(link.getTotalLength() / 6);
        const points = Array.from({length: steps}, (_, at) =>
            link.getPointAtLength(6 * at).matrixTransform(toScreen));
        return others.filter(([, box]) => points.some(({x, y}) =>
            box.left - 1 < x && x < box.right + 1 && box.top - 1 < y && y < box.bottom + 1
        )).map(([id]) => `${link.dataset.link} through ${id}`);
    });
})"""


@pytest.mark.parametrize("nodes", [15, 100, 255])
def test_every_node_fits_and_no_lit_path_touches_another(pages, tmp_path, nodes):
    network = small_folder(tmp_path, nodes=nodes, max_hops=8, scheme="list", symbols=0)
    rng = random.Random(nodes)
    # As among vehicles, a path may join any nodes, wherever the map has them.
    wild = [(*rng.sample(range(1, nodes), rng.randint(2, 6)), 0) for _ in range(4)]
    with web_sink(network.with_name(3, "W" * 40), 1000.0) as sink:
        sink.publish([record(path) for path in random_tree(nodes, 8)])
        sink.publish([record(path, seq=2) for path in wild])
        for page in pages.values():
            with visit(page, sink.web_url):
                (canvas,), drawn = boxes(page, "#canvas"), boxes(page, ".node")
                assert page.eval_on_selector_all("#packets tr:nth-child(-n+4)", STRAY_NODES) == []
            assert len(drawn) == nodes
            for one in drawn:
                assert canvas["left"] <= one["left"] < one["right"] <= canvas["right"]
                assert canvas["top"] <= one["top"] < one["bottom"] <= canvas["bottom"]
            for a, b in combinations(drawn, 2):
                apart = max(a["left"] - b["right"], b["left"] - a["right"], a["top"] - b["bottom"])
                assert max(apart, b["top"] - a["bottom"]) > 0


@pytest.mark.parametrize(("screen", "colours"), [("desktop", "light"), ("phone", "dark")])
def test_axe_finds_nothing_serious(troubled, screen, colours):
    page = troubled(screen)
    page.emulate_media(color_scheme=colours)
    assert serious_faults(page) == []
    press(screen, page.locator("#alerts li.bad"))
    expect(page.locator("#card-charts svg")).to_be_visible()
    assert serious_faults(page, "#card, #network") == []
