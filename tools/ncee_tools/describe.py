"""Puts a network's size, field and errors into words."""

from rsu_decoder.common.words import count, series
from rsu_decoder.network.network import Network


def print_summary(network: Network) -> None:
    settings, config, scheme = network.settings, network.shared_config, network.settings.scheme
    print(f"  size     {config.nodes} nodes with the RSU, up to {count(settings.max_hops, 'hop')}")
    print(f"  scheme   {scheme.name}: {scheme.describe(network.context)}")
    print(f"  field    {series(config.field_sizes)} bytes after each hop")
    print(f"  payload  up to {count(config.max_payload, 'byte')}")
    errors = scheme.errors(network.context)
    print(f"  errors   {errors.words}")
    if errors.loops:
        print(f"  loops    {errors.loops}")
