"""`push` and `rekey` on the real firmware, in virtual time."""

from itertools import count
from statistics import median

import pytest
from downlink_field import ECHO, edit, links, make_folder, open_field, set_app

from rsu_decoder.common.errors import InputError, RadioError
from rsu_decoder.firmware_image.sources import node_image
from rsu_decoder.network.network import Network
from rsu_decoder.network.secrets import UPDATE_SECRET_FILE, Tuning
from testbed.air import virtual_address
from testbed.topology.random_graphs import random_graph

LINE = links((0, 1), (1, 2), (2, 3))
DIAMOND = links((0, 1), (0, 2), (1, 3), (2, 3), (1, 2))
NEW_APP = ECHO.replace("got", "new")


def runs_new_app(field, node):
    assert field.send(node, b"?").outcome == "done"
    field.wait(2)
    return [one for one in field.payloads(node) if one.endswith(b"?")][-1] == b"new ?"


def restart_all(field):
    for station in field.world.nodes.values():
        station.reset()


def test_a_2_kb_application_reaches_15_nodes_within_five_minutes_and_stays(tmp_path):
    tree = links(*((node, node // 2) for node in range(1, 16)), pdr=0.9)
    with open_field(make_folder(tmp_path, 16), tree) as field:
        set_app(tmp_path, NEW_APP + "#" * 2048)
        edit(tmp_path, "node_report_s", 60)
        start = field.now()
        summary = field.push()
        assert field.now() - start < 300
        assert (summary.changed, summary.problems) == (list(range(1, 16)), {})
        assert "application app.py (2,1" in field.shown[0]
        assert "report_s 300 → 60" in field.shown[0]
        restart_all(field)
        field.wait(30)
        assert runs_new_app(field, 15)
        assert field.host.reports[-1].app_mark == field.network.app_mark(15)
        files = dict(field.world.nodes[15].files.files)
        again = field.push()
        assert (again.changed, again.unchanged) == ([], summary.changed)
        assert again.free_flash == summary.free_flash
        assert field.world.nodes[15].files.files == files


@pytest.mark.parametrize(
    ("setup", "why"),
    [
        ("1 / 0", "ZeroDivisionError"),
        ("node.every(1000, lambda: {}[1])", "KeyError"),
        ("import utime; utime.sleep_ms(10**7)", "watchdog"),
        ("import machine; machine.reset()", "crashed"),
        ("import xbee; xbee.atcmd('CH', 20); xbee.atcmd('AC')", "fell silent"),
    ],
)
def test_a_bad_application_is_put_back_and_the_cause_is_named(tmp_path, setup, why):
    with open_field(make_folder(tmp_path, 3), links((0, 1), (1, 2))) as field:
        set_app(tmp_path, f"def setup(node):\n    {setup}\n")
        summary = field.push(2)
        assert why in summary.problems[2]
        assert not summary.changed
        field.wait(130)
        assert field.delivering() == {1, 2}
        assert not runs_new_app(field, 2)


def test_what_will_not_fit_is_refused_before_anything_is_written(tmp_path):
    network = make_folder(tmp_path, 3).with_address(2, virtual_address(2), free_flash=9000)
    with open_field(network, links((0, 1), (1, 2))) as field:
        set_app(tmp_path, NEW_APP + f"TABLE = {bytes(20_000)!r}".replace("\\x00", "x"))
        with pytest.raises(InputError, match=r"node 1: .* bytes of heap"):
            field.push()
        assert not field.world.nodes[1].files.changes
        set_app(tmp_path, NEW_APP)
        summary = field.push()
        assert summary.changed == [1]
        assert "8 KB left for updates, and this needs 14" in summary.problems[2]
        assert not field.world.nodes[2].files.changes


def test_changes_need_the_second_secret(tmp_path):
    with open_field(make_folder(tmp_path, 3), links((0, 1), (1, 2))) as field:
        (tmp_path / UPDATE_SECRET_FILE).unlink()
        for change in (field.push, field.rekey):
            with pytest.raises(InputError, match=UPDATE_SECRET_FILE):
                change()
        assert field.send(2, b"hi").outcome == "done"


def test_a_setting_that_only_a_cable_changes_is_named(tmp_path):
    with open_field(make_folder(tmp_path, 3), links((0, 1), (1, 2))) as field:
        edit(tmp_path, "routing_next_hop", {"2": 1})
        summary = field.push()
        assert summary.unchanged == [1]
        assert "needs a cable" in summary.problems[2]


def test_a_rekey_shuts_out_the_revoked_and_outlasts_restarts(tmp_path):
    with open_field(make_folder(tmp_path, 4), DIAMOND) as field:
        old = field.network.with_key_revoked(1).secrets
        summary = field.rekey()
        assert (summary.changed, summary.problems) == ([2, 3], {})
        assert "Revoked, and so shut out: node 1." in field.shown
        new = Network.open(tmp_path).secrets
        assert not {new.link_key, new.beacon_key} & {old.link_key, old.beacon_key}
        assert not new.rekeying.behind
        stolen = field.world.nodes[1].files.files
        assert not any(new.link_key in data for data in stolen.values())
        restart_all(field)
        field.wait(30)
        seen = len(field.host.records)
        assert field.delivering() == {2, 3}
        assert not any(1 in record.path for record in field.host.records[seen:])


@pytest.mark.parametrize("is_rekey", [True, False], ids=["keys", "channel"])
def test_a_node_that_is_away_is_named_beforehand_and_fetched_later(tmp_path, is_rekey):
    with open_field(make_folder(tmp_path, 4), LINE) as field:
        field.world.nodes[3].power(False)
        if not is_rekey:
            edit(tmp_path, "radio_channel", 20)
        summary = field.rekey() if is_rekey else field.push()
        assert any("Node 3 is left behind" in line for line in field.shown)
        assert (summary.changed, list(summary.problems)) == ([1, 2], [3])
        assert Network.open(tmp_path).tuning == (Tuning(1, 12) if is_rekey else Tuning(0, 20))
        field.world.nodes[3].power(True)
        assert field.delivering() == {1, 2}
        field.restart_daemon()
        set_app(tmp_path, NEW_APP)
        summary = field.push()
        assert (summary.changed, summary.problems) == ([1, 2, 3], {})
        assert not Network.open(tmp_path).secrets.rekeying.behind
        restart_all(field)
        assert field.delivering(60) == {1, 2, 3}
        assert runs_new_app(field, 3)


@pytest.mark.parametrize("when", ["Writing", "On trial", "Checking"])
def test_a_node_that_is_revoked_during_a_rekey_does_not_get_the_keys(tmp_path, when):
    with open_field(make_folder(tmp_path, 4), DIAMOND) as field:

        def revoke(stage):
            if stage == when and not field.network.secrets.revocations:
                field.network.with_key_revoked(1)
                field.reload()

        field.on_stage = revoke
        summary = field.rekey()
        assert (summary.changed, summary.problems) == ([2, 3], {})
        secrets, stolen = field.network.secrets, field.world.nodes[1].files.files
        assert not secrets.rekeying.behind
        assert not any(secrets.link_key in data for data in stolen.values())


def test_a_node_that_a_cable_has_put_on_the_new_channel_is_not_left_behind(tmp_path):
    with open_field(make_folder(tmp_path, 3), links((0, 1), (1, 2))) as field:
        edit(tmp_path, "radio_channel", 20)
        station = field.world.nodes[2]
        station.files.files.update(node_image(Network.open(tmp_path).node_config(2), ECHO.encode()))
        for command in (("CH", 20), ("WR", None)):
            station.parameters.atcmd(*command)
        station.reset()
        summary = field.push()
        assert (summary.changed, summary.unchanged, summary.problems) == ([1], [2], {})
        assert not field.network.secrets.rekeying.behind


def test_nothing_moves_when_no_node_answers(tmp_path):
    with open_field(make_folder(tmp_path, 3), links((0, 1), (1, 2))) as field:
        field.world.nodes[1].power(False)
        before = (tmp_path / "secrets.json").read_bytes()
        with pytest.raises(RadioError, match="does not answer"):
            field.rekey()
        assert (tmp_path / "secrets.json").read_bytes() == before


def test_all_three_reach_a_leaf_when_it_wakes_and_say_that_they_wait(tmp_path):
    slow = ECHO.replace("10000", "60000")
    network = make_folder(tmp_path, 4, app=slow, node_leaves=[2, 3])
    with open_field(network, links((0, 1), (1, 2), (1, 3), pdr=0.8), settle_s=100) as field:
        start = field.now()
        assert field.send(2, b"hi").outcome == "done"
        assert field.now() - start < 61
        set_app(tmp_path, slow.replace("got", "new"))
        for change in (field.push, field.rekey):
            field.wait(200)
            field.stages.clear()
            summary = change()
            assert (summary.changed, summary.problems) == ([1, 2, 3], {})
            assert any("waiting for leaves to wake" in stage for stage in field.stages)
        assert field.delivering(200) == {1, 2, 3}
        assert runs_new_app(field, 3)


def test_a_leaf_that_fell_asleep_while_others_were_written_is_woken_for_the_trial(tmp_path):
    slow = ECHO.replace("10000", "60000")
    network = make_folder(tmp_path, 3, app=slow, node_leaves=[2], node_report_s=60)
    with open_field(network, links((0, 1), (0, 2)), settle_s=100) as field:
        post, held = field.post, []

        def post_slowly(commands):
            commands = list(commands)
            if not held and any((one.node, one.kind) == (2, "sealed") for one in commands):
                held.extend(post(commands))
                field.wait(250)
                return held
            return post(commands)

        field.post = post_slowly
        set_app(tmp_path, slow.replace("got", "new"))
        assert field.push().changed == [1, 2]


def test_two_rsus_move_together(tmp_path):
    with open_field(make_folder(tmp_path, 3), links((0, 1), (-1, 2))) as field:
        assert field.send(2, b"hi").outcome == "done"
        assert field.rekey().changed == [1, 2]
        assert field.delivering() == {1, 2}


class HostDied(BaseException):
    pass


def cut_at_step(field, step, victim):
    """Cuts the power at the host's n-th command, or in the node's n-th change to its flash."""
    posts, was_cut = count(), []

    def on_post(_):
        if next(posts) == step:
            was_cut.append(True)
            if victim == "host":
                raise HostDied
            field.world.at(field.now() + 0.02, field.world.nodes[1].reset)

    if victim == "flash":
        files = field.world.nodes[1].files
        files.changes_until_power_cut = step
        return lambda: files.changes > step
    field.on_post = on_post
    return lambda: bool(was_cut)


def survives_a_cut(folder, is_rekey, victim, step):
    """False once the change has fewer steps."""
    with open_field(make_folder(folder, 3), links((0, 1), (1, 2)), settle_s=15) as field:
        change = field.rekey if is_rekey else field.push
        if not is_rekey:
            set_app(folder, NEW_APP)
        was_cut = cut_at_step(field, step, victim)
        try:
            is_done = not change().problems
        except HostDied:
            field.restart_daemon()
            is_done = False
        if not was_cut():
            return False
        field.wait(0 if is_done else 150)
        if not (victim == "host" and Network.open(folder).secrets.epoch):
            assert field.delivering() == {1, 2}
            assert field.send(2, b"hi").outcome == "done"
        if not is_done:
            assert not change().problems
        restart_all(field)
        assert field.delivering() == {1, 2}
        assert bool(field.network.secrets.epoch) == is_rekey
        assert all(runs_new_app(field, node) != is_rekey for node in (1, 2))
    return True


@pytest.mark.parametrize("victim", ["flash", "relay", "host"])
@pytest.mark.parametrize("is_rekey", [False, True], ids=["push", "rekey"])
def test_a_power_cut_at_each_step_leaves_every_node_running_and_reachable(
    tmp_path, is_rekey, victim
):
    # The host's commands come in pairs, one for each node.
    cuts = count(0, 1 if victim == "flash" else 2)
    steps = next(n for n in cuts if not survives_a_cut(tmp_path / str(n), is_rekey, victim, n))
    assert steps >= 8


def test_messages_are_confirmed_within_a_second_and_spare_the_readings(tmp_path):
    network = make_folder(tmp_path, 16, 6)
    with open_field(network, random_graph("field", 16, 1), settle_s=60, duration_s=160) as field:
        delays = []
        for number in range(100):
            field.world.run(60 + number)
            start = field.now()
            assert field.send(1 + number % 15, b"%16d" % number).outcome == "done"
            delays.append(field.now() - start)
        field.wait(20)
        summary = field.world.summary()
    assert median(delays) < 1
    assert summary["delivered"] >= 0.99 * summary["sent"] > 200
