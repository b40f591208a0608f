"""A simulated network with the downlink's engine in its daemon, driven as the commands drive it."""

import json
import random
from contextlib import contextmanager
from dataclasses import replace
from itertools import count

from networks import make_settings

from rsu_decoder.downlink.client import deliver, message
from rsu_decoder.downlink.engine import DownlinkEngine
from rsu_decoder.downlink.tuner import Tuner, TuningTrial, tuned
from rsu_decoder.downlink.updates import Updater
from rsu_decoder.network.create import create_network
from rsu_decoder.network.network import Network
from rsu_decoder.network.settings_file import edit_settings
from rsu_decoder.serial_api.frames import Received
from rsu_decoder.store.commands import Receipt
from testbed.sim.api import LinkTable, RadioModel, Scenario, open_world

SILENT = RadioModel(transmit="silent")
ECHO = """
def setup(node):
    node.every(10000, lambda: node.send(b"."))
    node.on_message(lambda data: node.send(b"got " + data))
"""
_STEP_S = 0.05


class Field:
    """Also the courier. Several RSUs are named "rsu0", "rsu1" and so on, as by a collector."""

    def __init__(self, network, world, host, seed=0):
        self.network, self.world, self.host = network, world, host
        self.names = [""] if len(world.rsus) == 1 else [f"rsu{n}" for n in range(len(world.rsus))]
        self.shown, self.stages = [], []
        self.on_post = self.on_stage = lambda _: None
        self._random, self._ids, self._results = random.Random(seed), count(1), {}
        self._alarm_s, self._reports = None, 0
        self.restart_daemon()
        host.listeners.append(self._learn)
        for rsu in world.rsus:
            rsu.listeners.append(self._hear)

    def restart_daemon(self):
        self.engine = DownlinkEngine(self.network, self._random.randbytes, self.now())
        self.engine.routes.learn(self.host.records[-2000:], self.host.reports, 0, is_live=False)
        self._tuner = Tuner(self.network)
        self._following = self.network.secrets.rekeying

    def send(self, node, data, wait_s=None):
        return deliver(self, message(self.network, node, data, wait_s, "send"))

    def push(self, only=None):
        return self._update(lambda updater: updater.push(self.network.app, only))

    def rekey(self):
        return self._update(Updater.rekey)

    def wait(self, seconds):
        self.world.run(self.now() + seconds)

    def delivering(self, seconds=25):
        """The nodes whose readings arrive from now on."""
        seen = len(self.host.records)
        self.wait(seconds)
        return {record.source for record in self.host.records[seen:] if record.fresh}

    def payloads(self, node):
        return [one.payload for one in self.host.records if one.source == node and one.fresh]

    def now(self):
        return self.world.now_s

    def post(self, commands):
        ids = []
        for command in commands:
            self.on_post(command)
            ids.append(next(self._ids))
            if command.kind == "tune":
                trial = TuningTrial(*json.loads(command.data)) if command.data else None
                assert self._tuner.obey(self.reload().secrets.rekeying, trial, self.now())
                self._results[ids[-1]] = Receipt("done", data=json.dumps([self.names, []]).encode())
            else:
                self.engine.submit(replace(command, id=ids[-1]), self.now())
        if ids:
            self._pump()
        return ids

    def collect(self):
        self.world.run(self.now() + _STEP_S)
        results, self._results = self._results, {}
        return results

    def _update(self, work):
        def progress(stage, *_):
            if stage not in self.stages[-1:]:
                self.stages.append(stage)
                self.on_stage(stage)

        self.network = Network.open(self.network.folder)
        try:
            return work(Updater(self.reload(), self, self.shown.extend, progress))
        finally:
            self.reload()

    def reload(self):
        self.network = self.network.with_secrets(lambda secrets: secrets)
        self.engine.use(self.network)
        return self.network

    def _learn(self, rsu, record):
        reports, self._reports = self.host.reports[self._reports :], len(self.host.reports)
        name = self.names[rsu] or None
        reports = [replace(one, record=replace(one.record, rsu=name)) for one in reports]
        self.engine.learn([replace(record, rsu=name)], reports, self.now())
        self._pump()

    def _hear(self, event, now):
        if isinstance(event, Received):
            self.engine.hear(event.payload, now)
            self._pump()

    def _pump(self):
        now, rsus = self.now(), self.world.rsus
        wanted = self._tuner.wanted(self.network, now) or self.network.secrets.rekeying
        for rsu in rsus:
            if rsu.conversation and wanted and rsu.conversation.network.secrets.rekeying != wanted:
                rsu.conversation.use(tuned(self.network, wanted), now)
                rsu.write(rsu.conversation.due(now, now, 2))
        for frame in self.engine.due(now):
            rsu = rsus[self.names.index(frame.rsu)]
            if rsu.conversation:
                rsu.write(rsu.conversation.frame(frame.address, frame.payload))
        while self.engine.finished:
            command, result = self.engine.finished.popleft()
            self._results[command.id] = result
        due_s = max(now, min(self.engine.next_due, self._tuner.next_due(now), now + 1)) + 1e-5
        if self._alarm_s is None or due_s < self._alarm_s:
            self._alarm_s = due_s
            self.world.at(due_s, self._ring, due_s)

    def _ring(self, due_s):
        if due_s == self._alarm_s:
            self._alarm_s = None
            self._pump()


@contextmanager
def open_field(network, topology, settle_s=40, seed=0, **scenario):
    """On the radio that tells nothing, with collisions."""
    scenario = {"duration_s": 10**5, "interval_s": None, "radio": SILENT} | scenario
    scenario = Scenario(settle_s=settle_s, seed=seed, **scenario)
    with open_world(network, topology, scenario) as (world, host):
        field = Field(network, world, host, seed)
        world.run(settle_s)
        yield field
        assert not [
            error for error in world.summary()["errors"] if "node_firmware" in error["file"]
        ]


def make_folder(folder, nodes, max_hops=4, scheme="list", app=ECHO, **settings):
    """`settings` are named as "node_leaves" is, by their table and their key."""
    create_network(folder, make_settings(nodes, max_hops, scheme), seed=1)
    if app:
        set_app(folder, app)
    for name, value in settings.items():
        edit(folder, name, value)
    return Network.open(folder)


def edit(folder, name, value):
    edit_settings(folder / "network.toml", tuple(name.split("_", 1)), value)


def set_app(folder, source):
    (folder / "app.py").write_text(source)
    edit(folder, "apps_default", "app.py")


def links(*pairs, pdr=1.0):
    return LinkTable({link: pdr for a, b in pairs for link in ((a, b), (b, a))})
