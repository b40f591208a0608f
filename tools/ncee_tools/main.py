"""Finds the command, and is the one place where an error becomes a line and a status."""

import argparse
import errno
import io
import logging
import os
import re
import signal
import sys
from collections.abc import Sequence
from importlib import import_module
from typing import Any, NoReturn

from rsu_decoder.common.errors import InputError, NceeError
from rsu_decoder.common.words import printable

# The commands, by who uses them. Each is a module in `commands`, and only the chosen one is
# imported, so that help appears at once.
_SECTIONS = {
    "to try it with no radio": {
        "demo": "run a virtual network end to end, with no set-up",
        "sim": "run a virtual network over your own paths, links or vehicles",
    },
    "to set up a network": {
        "plan": "compare the schemes for a size of network",
        "init": "make a new network folder",
        "flash": "configure a radio and install its firmware",
        "doctor": "find radios and say what is wrong",
    },
    "to run it": {
        "rsu": "run the daemon on the RSU's radio",
        "collect": "join several RSUs' records from an MQTT broker",
        "nodes": "list each node: state, route, supply, release and application",
        "log": "query and export what the daemon stored",
        "blame": "name the relay or link at fault, from what the daemon stored",
        "send": "give a message to a node's application",
        "backup": "copy a network's folder safely, also while the daemon runs",
        "decode": "decode a capture of raw serial bytes",
    },
    "to change it in the field": {
        "push": "make deployed nodes what the folder says, over the air",
        "grow": "add nodes to a network, keeping every signature",
        "revoke": "withdraw a node's key",
        "rekey": "move all but the revoked nodes to new link and beacon keys",
    },
    "for research": {
        "bench": "measure the algorithms, the schemes or the daemon",
        "recover": "recover paths from sums, on any signature matrix",
        "codebook": "describe or export a network's codebook",
    },
    "the algorithms and the schemes": {
        "bench accuracy": "error rates of the recovery algorithms, and the paper's figures",
        "bench decode": "time and memory of recovery against network size",
        "bench delay": "per-hop delay of each scheme's firmware",
        "bench latency": "each scheme's delay from sensor to host, and delivery, under load too",
    },
    "the host": {
        "bench daemon": "packets a second and memory of the daemon, through a virtual port",
        "bench collect": "records a second and memory of the collector, through a broker",
    },
}
COMMANDS = {name: summary for section in _SECTIONS.values() for name, summary in section.items()}
_NO_HANDLES = (
    "out of file handles; raise their limit with 'ulimit -n 4096', or simulate with "
    "--interpreter cpython, which needs none for a node"
)
_GROUP_EXAMPLES = {"": "ncee demo", "bench": "ncee bench delay"}


class _Parser(argparse.ArgumentParser):
    def __init__(self, *args: Any, **options: Any) -> None:
        super().__init__(*args, **options)
        # As from Python 3.14 on. Before it, values like -10,5 and -1e3 are taken for flags.
        self._negative_number_matcher = re.compile(r"-\.?\d")

    def error(self, message: str) -> NoReturn:
        raise InputError(f"{message}; see '{self.prog} --help'")


class _Version(argparse.Action):
    def __call__(self, parser: argparse.ArgumentParser, *_: object, **__: object) -> None:
        print("ncee", import_module("importlib.metadata").version("ncee"))
        parser.exit()


def _describe(parser: argparse.ArgumentParser, name: str, words: Sequence[str]) -> None:
    """Fill in `parser`, going deeper only along `words`."""
    if name in _GROUP_EXAMPLES:
        example, listing = _GROUP_EXAMPLES[name], _listing(name)
        children = parser.add_subparsers(required=True, metavar="COMMAND", help="see below")
        for child, summary in COMMANDS.items():
            group, _, word = child.rpartition(" ")
            if group == name:
                sub = children.add_parser(word, description=summary, allow_abbrev=False)
                if words and words[0] == word:
                    _describe(sub, child, words[1:])
    else:
        module = import_module("ncee_tools.commands." + name.replace(" ", "_"))
        module.add_arguments(parser)
        parser.set_defaults(run=module.run)
        example, listing = module.EXAMPLE, ""
    parser.formatter_class = argparse.RawDescriptionHelpFormatter
    parser.epilog = f"{listing}example:\n" + "\n".join("  " + line for line in example.splitlines())


def _listing(group: str) -> str:
    """The commands of `group` under their headings, which argparse cannot print by itself."""
    text = ""
    for heading, section in _SECTIONS.items():
        if next(iter(section)).rpartition(" ")[0] == group:
            lines = (f"  {name.split()[-1]:10}{summary}\n" for name, summary in section.items())
            text += f"{heading}:\n{''.join(lines)}\n"
    return text


def parse(words: Sequence[str]) -> argparse.Namespace:
    parser = _Parser(
        prog="ncee",
        description="Which path did each packet take through an XBee network?",
        allow_abbrev=False,
    )
    parser.add_argument("--version", action=_Version, nargs=0, help="show the version and exit")
    _describe(parser, "", words)
    return parser.parse_args(words or ["--help"])


def main() -> int:
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="backslashreplace")
    logging.basicConfig(format="%(message)s", level=logging.WARNING)
    for package in ("rsu_decoder", "testbed", "ncee_tools"):
        logging.getLogger(package).setLevel(logging.INFO)
    # A service manager's stop unwinds like Ctrl-C, so ports close and children end. SIGINT is set
    # too, because a script's background job starts with it ignored, and would be left behind.
    for stop in (signal.SIGINT, signal.SIGTERM):
        signal.signal(stop, signal.default_int_handler)
    try:
        args = parse(sys.argv[1:])
        status: int | None = args.run(args)
        sys.stdout.flush()
        return status or 0
    except KeyboardInterrupt:
        return 130
    except BrokenPipeError:
        # The reader left, as `head` does. Keep the interpreter from flushing into the dead pipe.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 141
    except NceeError as error:
        return _fail(str(error), 2 if isinstance(error, InputError) else 1)
    except OSError as error:
        if error.errno == errno.EMFILE:
            return _fail(_NO_HANDLES, 1)
        where = f"{error.filename}: " if error.filename else ""
        return _fail(f"{where}{error.strerror or error}", 1)
    except Exception as error:
        if isinstance(error.__cause__, KeyboardInterrupt):
            return 130  # Python wraps a Ctrl-C that lands while a class is being made
        raise


def _fail(message: str, status: int) -> int:
    print("ncee:", printable(message), file=sys.stderr)
    return status
