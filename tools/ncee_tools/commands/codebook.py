"""`ncee codebook`."""

import argparse
import logging
from pathlib import Path
from typing import Any

from ncee_tools import console, sizes
from rsu_decoder.codebook.codebook import Codebook
from rsu_decoder.codebook.storage import export_codebook
from rsu_decoder.common.errors import InputError
from rsu_decoder.network.network import Network

EXAMPLE = "ncee codebook net --export matrix.npz"

log = logging.getLogger(__name__)


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("net", type=Path, metavar="NET", help="the network's folder")
    add("--export", type=Path, metavar="FILE.npz", help="write the arrays that ncee recover reads")
    add("--json", action="store_true", help="describe it as one JSON object")


def run(args: argparse.Namespace) -> None:
    network = Network.open(args.net)
    if network.codebook is None:
        scheme = network.settings.scheme.name
        raise InputError(f"{network.folder} uses the {scheme} scheme; only ncee has a codebook")
    if args.export:
        network.check_not_its_own(args.export, "--export")
        export_codebook(args.export, network.codebook)
        log.info("Wrote %s. It holds every signature, so keep it private.", args.export)
    if args.json:
        console.print_json([_facts(network, network.codebook)])
    else:
        print(f"Codebook of {network.folder}")
        sizes.print_summary(network)


def _facts(network: Network, codebook: Codebook) -> dict[str, Any]:
    settings, evidence = network.settings, codebook.evidence
    longest = min(settings.max_hops, settings.nodes - 1)
    loops = evidence and evidence.loops
    is_covered = evidence is not None and evidence.hops >= longest
    return {
        "nodes": settings.nodes,
        "max_hops": settings.max_hops,
        "symbols": codebook.symbols,
        "density": round(codebook.density, 4),
        "field_bytes": network.shared_config.field_sizes,
        "max_payload": network.shared_config.max_payload,
        "certified": bool(is_covered and evidence and evidence.certified),
        "checked_hops": evidence and evidence.hops,
        "checked_paths": evidence and evidence.paths,
        "failed_paths": evidence and evidence.failures,
        "checked_all": evidence and evidence.exhaustive,
        "loops_certified": bool(is_covered and evidence and evidence.certified_against_loops),
        "all_loops_hops": loops and loops.full_hops,
        "checked_loops": loops and loops.routes,
        "failed_loops": loops and loops.failures,
    }
