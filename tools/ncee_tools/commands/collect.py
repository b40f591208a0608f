"""`ncee collect`."""

import argparse
import logging
from contextlib import suppress
from pathlib import Path

from ncee_tools import daemon_flags
from rsu_decoder.common.errors import InputError

EXAMPLE = "ncee collect net --mqtt mqtt://localhost --web"

_log = logging.getLogger(__name__)


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("net", type=Path, metavar="NET", help="a copy of the network's folder")
    daemon_flags.add_mqtt_flag(parser, "read from")
    daemon_flags.add_output_flags(parser, capture=False)


def run(args: argparse.Namespace) -> None:
    from rsu_decoder.collector.collector import Collector
    from rsu_decoder.daemon.sink import Sink
    from rsu_decoder.network.network import Network

    network = Network.open(args.net)
    outputs = daemon_flags.outputs(args, network)
    if not outputs.mqtt:
        raise InputError("no broker is named; give --mqtt URL, or set url under [mqtt]")
    with (
        Sink(network, outputs, durable=True) as sink,
        Collector(sink, outputs.mqtt) as collector,
        suppress(KeyboardInterrupt),  # the ordinary way to stop
    ):
        _log.info("collecting from %s into %s", outputs.mqtt.address, sink.database)
        daemon_flags.calm_garbage_collector()
        collector.wait()
