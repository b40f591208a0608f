"""Holds what was read from a radio against what `ncee flash` would leave on it."""

import hashlib
from collections.abc import Iterator, Mapping
from dataclasses import replace

from ncee_tools.at_client.identity import Identity
from ncee_tools.at_client.session import at_text
from ncee_tools.diagnosis.selftest import CheckResult, SelfTest
from ncee_tools.flashing.job import role
from ncee_tools.flashing.plan import APPS, OLDER_MODULES_CA, is_pushed
from node_firmware import wire
from rsu_decoder.firmware_image.compiler import compile_image, compiler_for
from rsu_decoder.firmware_image.sources import CONFIG_FILE, node_image
from rsu_decoder.network.description import Description
from rsu_decoder.network.network import Network
from rsu_decoder.network.node_config import NodeConfig
from rsu_decoder.network.radio_setup import MEANINGS, WRITE_ONLY, line_baud, wanted_settings
from rsu_decoder.network.settings import BAUD_RATES

_CONFIG_BYTECODE = CONFIG_FILE.replace(".py", ".mpy")
_REVOKED = "its key has been revoked; for a new one"


def compare(
    network: Network,
    identity: Identity,
    settings: Mapping[str, int],
    hashes: Mapping[str, str],
    test: SelfTest | None,
) -> Iterator[CheckResult]:
    """`test` has the public part of the node's configuration, when that could be read."""
    config = test.config if test else None
    is_earlier_release = bool(test and test.is_earlier_release)
    recorded = next((n for n, a in network.addresses.items() if a == identity.address), None)
    if identity.address in network.rsu_addresses:
        recorded = wire.RSU
    if config and not (config.network == network.tag and 0 < config.node < network.settings.nodes):
        yield CheckResult(
            "role", "fail", f"node {config.node} of another network; run 'ncee flash' on it"
        )
        return
    node = config.node if config else recorded
    if node is None and settings.get("AP") in (1, 2):
        node = wire.RSU
    if node is None:
        yield CheckResult("role", "fail", "not yet one of this network's radios; run 'ncee flash'")
        return
    fix = f"run 'ncee flash' with {'--rsu' if node == wire.RSU else f'--node {node}'}"
    yield _role(network, node, recorded, fix)
    yield from _settings(network, node, identity, settings, is_earlier_release, fix)
    if settings.get("SA") == 0:
        yield CheckResult("remote AT", "note", f"open to any radio with the link key; {fix}")
    if is_earlier_release:
        detail = f"an earlier release's, which work beside newer ones; for those, {fix}"
        yield CheckResult("files", "note", detail)
    elif config:
        yield _files(network, identity, hashes, config, fix)
    elif node != wire.RSU and not hashes:
        yield CheckResult("files", "fail", f"none of ncee's; {fix}")


def _role(network: Network, node: int, recorded: int | None, fix: str) -> CheckResult:
    who = role(network, node)
    if recorded == node:
        return CheckResult("role", "ok", who)
    if recorded is not None:
        return CheckResult(
            "role", "fail", f"{who}, but on record as {role(network, recorded)}; {fix}"
        )
    if node in network.addresses and node != wire.RSU:
        other = network.addresses[node].hex().upper()
        return CheckResult(
            "role", "fail", f"{who}, but the radio {other} is on record as that; {fix}"
        )
    return CheckResult("role", "note", f"seems to be {who}; its address is not on record")


def _settings(
    network: Network,
    node: int,
    identity: Identity,
    found: Mapping[str, int],
    is_earlier_release: bool,
    fix: str,
) -> Iterator[CheckResult]:
    wanted = wanted_settings(network, node)
    wanted["BD"] = BAUD_RATES.index(line_baud(network, identity.address))
    if not identity.is_xbee3:
        wanted["CA"] = min(int(wanted["CA"]), OLDER_MODULES_CA)
    if node == wire.RSU and network.secrets.rekeying:
        del wanted["CH"]  # the daemon sets it at each connection
    wrong = [name for name in wanted if name in found and found[name] != wanted[name]]
    # Earlier releases left these two at the factory's values, and such a radio still works.
    if set(wrong) == {"RN", "CA"} & wanted.keys() and (is_earlier_release or node == wire.RSU):
        detail = f"{' and '.join(wrong)} not set for a shared channel, so more frames collide"
        yield CheckResult("settings", "note", f"{detail}; {fix}")
        return
    for name in wrong:
        values = f"{at_text(found[name])}, and should be {at_text(wanted[name])}"
        yield CheckResult("settings", "fail", f"{name} ({MEANINGS[name]}) is {values}; {fix}")
    if not wrong:
        hidden = " (no radio reveals its link key)" if WRITE_ONLY & wanted.keys() else ""
        yield CheckResult("settings", "ok", f"as the network needs{hidden}")


def _files(
    network: Network, identity: Identity, hashes: Mapping[str, str], found: NodeConfig, fix: str
) -> CheckResult:
    is_bytecode = _CONFIG_BYTECODE in hashes
    if is_bytecode and not compiler_for(identity.python_version):
        return CheckResult("files", "note", "bytecode, for which this host has no compiler")
    app, config_file = APPS[is_bytecode], _CONFIG_BYTECODE if is_bytecode else CONFIG_FILE
    has_taken_push = any(path.endswith(".keep") and is_pushed(path) for path in hashes)
    hashes = {path: digest for path, digest in hashes.items() if not is_pushed(path)}
    ignored = {app} & hashes.keys()
    # A push overrides that file, and without the second secret this folder cannot make it.
    if has_taken_push or (found.downlink and not network.secrets.update):
        ignored.add(config_file)

    def hashes_of(config: NodeConfig) -> dict[str, str]:
        # A node learns its next hop's address from beacons, and its application is compared apart.
        kept = ("next_hop_address", "app_mark", "description")
        config = replace(config, **{name: getattr(found, name) for name in kept})
        image = node_image(config, network.app(found.node)) | {
            CONFIG_FILE: config.source().encode()
        }
        version = identity.python_version if is_bytecode else None
        files = compile_image(image, version, all_stubs=False)
        return {path: hashlib.sha256(data).hexdigest() for path, data in files.items()}

    def differing(config: NodeConfig) -> list[str]:
        return sorted({path for path, _ in hashes_of(config).items() ^ hashes.items()} - ignored)

    config = network.node_config(found.node, bench=found.bench)
    if wrong := differing(config):
        if found.nodes < config.nodes:
            rows = config.signatures[: len(config.signatures) // config.nodes * found.nodes]
            if not differing(replace(config, nodes=found.nodes, signatures=rows)):
                age = f"from when the network had {found.nodes} nodes"
                return CheckResult("files", "note", f"{age}; to send through a newer one, {fix}")
        if count := network.secrets.revocations.get(found.node):
            secrets = replace(network.secrets, revocations={found.node: count - 1})
            before = replace(network, secrets=secrets).node_config(found.node, bench=found.bench)
            if not differing(before):
                return CheckResult("files", "fail", f"{_REVOKED}, {fix}")
        more = f" and {len(wrong) - 1} more" if wrong[1:] else ""
        detail = f"out of date, missing or extra: {wrong[0]}{more}; {fix}"
        return CheckResult("files", "fail", detail)
    if config_file in ignored and found.description:
        return _described(network, config, Description.unpack(found.description), fix)
    named, is_wanted = network.app_path(found.node), hashes[app] == hashes_of(config)[app]
    if named and not is_wanted:
        return CheckResult("files", "fail", f"its application is not today's {named}; {fix}")
    kind = ("bytecode" if is_bytecode else "source") + (" for the bench" if found.bench else "")
    whose = "the default" if is_wanted and not named else "its own"
    return CheckResult("files", "ok", f"up to date, as {kind}, with {whose} application")


def _described(network: Network, config: NodeConfig, found: Description, fix: str) -> CheckResult:
    """Goes by what the node says that it runs, which includes what was pushed to it."""
    wanted = Description.unpack(config.with_app(network.app(config.node)).description)
    if network.is_revoked(config.node):
        return CheckResult("files", "fail", f"{_REVOKED}, {fix}")
    if found.epoch != wanted.epoch:
        return CheckResult("files", "fail", f"it has missed a change of keys; {fix}")
    if found.cable_digest != wanted.cable_digest:
        return CheckResult("files", "note", f"from before a change that needs a cable; {fix}")
    if found._replace(app_file=0) != wanted:
        return CheckResult("files", "fail", "it lacks the folder's last change; run 'ncee push'")
    return CheckResult("files", "ok", "up to date, with anything that was pushed to it")
