"""Files as other tools write them."""

import json
import tracemalloc

import pytest

from rsu_decoder.common.errors import InputError
from testbed.topology.link_file import read_links
from testbed.topology.mobility import Mobility
from testbed.topology.movement_file import read_movement
from testbed.topology.numbering import Roll
from testbed.topology.paths import read_paths

NAMES = {2: "Pont Neuf", 4: "Pole #4", 5: "İzmir Straße"}


@pytest.fixture
def file(tmp_path):
    def write(content):
        text = content if isinstance(content, str) else json.dumps(content, indent=1)
        (tmp_path / "file").write_text(text, "utf-8")
        return tmp_path / "file"

    return write


def links(path, root=None, nodes=8, **options):
    table, numbering = read_links(path, Roll(nodes, NAMES, root), **options)
    return table.links, numbering


def test_the_networks_names_are_read_with_their_hashes_and_in_any_case(file):
    paths = file("Pole #4 -> 0\nPONT  NEUF 0 # ours\nizmir strasse,RSU\n")
    assert read_paths(paths, 8, 4, NAMES) == [(4, 0), (2, 0), (5, 0)]
    table = file("pdr,src,dst\n1,RSU,Pole #4\n.5,pole #4,rsu # back\n")
    assert links(table) == ({(0, 4): 1, (4, 0): 0.5}, {})


def test_a_root_has_any_names_numbered(file):
    big = 2**63
    table = file(f"{big} {big + 1} 1\n{big + 1} {big} 0.5\nm3-10 {big} 1\nm3-9 {big} 1\n")
    found, numbering = links(table, str(big + 1))
    assert numbering == {str(big + 1): 0, str(big): 1, "m3-9": 2, "m3-10": 3}
    assert found == {(1, 0): 1, (0, 1): 0.5, (3, 1): 1, (2, 1): 1}
    assert links(file("0 3 1\n3 0 1\n1 0 1\n"), "3")[1] == {"3": 0, "1": 1, "0": 2}
    with pytest.raises(InputError, match=r"--root 9 is not in .* begin 0, 3, 1"):
        links(table, "9")


def test_islands_give_way_and_what_still_does_not_fit_is_told_its_size(file):
    table = file("src,dst\na,b\nb,c\nx,y\n")
    assert links(table, "a", 3, undirected=True)[1] == {"a": 0, "b": 1, "c": 2}
    with pytest.raises(InputError, match="--nodes 3"):
        links(table, "a", 2)


def test_a_list_with_one_direction_says_how_to_mean_both(file, caplog):
    table = file("1 0 0.9\n2 1 0.8\n")
    assert len(links(table)[0]) == 2
    assert "works both ways" in caplog.text
    assert links(table, undirected=True)[0] == {(1, 0): 0.9, (0, 1): 0.9, (2, 1): 0.8, (1, 2): 0.8}


@pytest.mark.parametrize(
    ("graph", "link", "there", "back"),
    [
        ({"type": "NetworkGraph", "metric": "ETX"}, {"cost": 4}, 0.5, 0.5),
        ({"type": "NetworkGraph", "metric": "hops"}, {"cost": 4}, 0.7, 0.7),
        ({}, {"properties": {"link_quality": 0.2, "neighbor_link_quality": 0.9}}, 0.9, 0.2),
        ({}, {"source_tq": 0.9, "target_tq": 0.2}, 0.9, 0.2),
        ({"directed": False}, {"source": 1, "target": 0, "tq": 2}, 0.5, 0.5),
        ({"directed": True}, {"pdr": 0.6}, 0.6, None),
    ],
)
def test_node_link_json(file, graph, link, there, back):
    nodes = [{"id": "gw", "label": "Town hall"}, {"id": "a"}]
    path = file(graph | {"nodes": nodes, "links": [{"source": "a", "target": "gw"} | link]})
    found, numbering = links(path, "town hall", pdr=0.7)
    assert (found[1, 0], found.get((0, 1)), numbering) == (there, back, {"gw": 0, "a": 1})


def test_a_large_table_that_is_wrong_at_its_start_is_not_read_on(file):
    path = file("src,dst,pdr\n1,0,1\n1,0,x\n" + "1,0,0.95\n" * 10**6)
    tracemalloc.start()
    try:
        with pytest.raises(InputError, match="line 3"):
            links(path)
        assert tracemalloc.get_traced_memory()[1] < path.stat().st_size / 4
    finally:
        tracemalloc.stop()


CARS = {"a": {0: 150, 100: 150, 201: 250}, "b": {200: 75, 201: 80}}


def as_sumo_ns2(cars):
    return "".join(
        f"$node_({n}) set X_ {next(iter(xs.values()))}\n$node_({n}) set Y_ 0\n"
        + "".join(f'$ns_ at {t} "$node_({n}) setdest {x} 0 0.00"\n' for t, x in xs.items())
        for n, xs in enumerate(cars.values())
    )


def as_fcd(cars, speed=1):
    steps = (
        f'<timestep time="{time}">'
        + "".join(
            f'<vehicle id="{name}" x="{xs[time]}" y="0" speed="{speed}"/>'
            for name, xs in cars.items()
            if time in xs
        )
        + "</timestep>"
        for time in sorted({time for xs in cars.values() for time in xs})
    )
    return f"<!-- <configuration/> --><fcd-export>{''.join(steps)}</fcd-export>"


@pytest.mark.parametrize("write", [as_sumo_ns2, as_fcd])
def test_sumos_vehicles_exist_between_their_first_and_last_event(file, write):
    tracks, end_s = read_movement(file(write(CARS)))
    city = Mobility(tracks, 200, [0j], 1)
    assert [(round(t), node, on) for t, node, on in city.switches()] == [
        (0, 1, True), (201, 1, False), (200, 2, True), (201, 2, False)
    ]  # fmt: skip
    assert (end_s, 0 in city.reach(1, 140), 0 in city.reach(1, 160)) == (201, True, False)
    always = read_movement(file(write(CARS)), presence="always").tracks
    assert Mobility(always, 1, [0j], 1).switches() == [(0, 1, True), (0, 2, True)]


def test_setdests_nodes_are_there_from_the_start_unless_told_otherwise(file):
    path = file('$node_(0) set X_ 5\n$ns_ at 30 "$node_(0) setdest 9 9 1"\n' * 2)
    assert read_movement(path).tracks["0"].switches == []
    assert read_movement(path, presence="events").tracks["0"].start_s == 30


@pytest.mark.parametrize("write", [as_sumo_ns2, as_fcd])
def test_the_advice_on_too_many_vehicles_works(file, write):
    path = file(write({f"v{n}": {n: 0, n + 1: 1} for n in range(300)}))
    with pytest.raises(InputError, match=r"--duration 253$"):
        read_movement(path)
    assert len(read_movement(path, until_s=253).tracks) == 254


def test_degrees_are_not_taken_for_metres(file):
    with pytest.raises(InputError, match="in degrees"):
        read_movement(file(as_fcd({"a": {0: 8.5, 1: 8.5001}}, speed=10)))
