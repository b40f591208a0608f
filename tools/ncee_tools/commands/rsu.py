"""`ncee rsu`."""

import argparse
import logging
from contextlib import suppress
from pathlib import Path

from ncee_tools import daemon_flags

EXAMPLE = "ncee rsu net --port /dev/ttyUSB0 --web"

_log = logging.getLogger(__name__)


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("net", type=Path, metavar="NET", help="the network's folder")
    parser.add_argument("--port", help="a device, or a pyserial URL such as socket://HOST:PORT")
    daemon_flags.add_output_flags(parser)
    daemon_flags.add_mqtt_flag(parser)
    daemon_flags.add_algorithm_flags(parser)
    parser.add_argument(
        "--compact", action="store_true", help="first rewrite an old database in small pages"
    )


def run(args: argparse.Namespace) -> None:
    from ncee_tools.at_client.choice import choose_port, find_ports
    from rsu_decoder.daemon.daemon import Daemon
    from rsu_decoder.daemon.sink import Sink
    from rsu_decoder.network.network import Network

    network = Network.open(args.net)
    port = args.port or network.settings.rsu.port or choose_port(find_ports())
    with (
        daemon_flags.capture_file(args, network, append=True) as capture,
        Sink(network, daemon_flags.outputs(args, network), compact=args.compact) as sink,
        Daemon(
            sink, port, algorithm=args.algorithm, list_size=args.list_size, capture=capture
        ) as daemon,
        suppress(KeyboardInterrupt),  # the ordinary way to stop
    ):
        _log.info("reading %s into %s", port, sink.database)
        daemon_flags.calm_garbage_collector()
        daemon.wait()
