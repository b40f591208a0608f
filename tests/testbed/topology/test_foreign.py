"""Files as other tools write them."""

import json
import re
import tracemalloc

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays

from rsu_decoder.common.errors import InputError
from testbed.topology.link_file import read_links
from testbed.topology.links import LinkTable
from testbed.topology.mobility import Mobility
from testbed.topology.movement_file import read_movement
from testbed.topology.numbering import KnownNodes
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
    table, numbering = read_links(path, KnownNodes(nodes, NAMES, root), **options)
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


def star(links, **graph):
    """Nodes 1, 2, ... each with one link to node 0."""
    return graph | {"links": [{"source": n, "target": 0} | one for n, one in enumerate(links, 1)]}


@pytest.mark.parametrize(
    ("graph", "pdrs", "note"),
    [
        (star([{"cost": 1024}, {"cost": 1600}], metric="ETX"), [1, 0.8], "1024.*: pdr 0.8 to 1$"),
        (star([{"cost": "1.0"}, {"cost": 4}], metric="etx"), [1, 0.5], "ETX.*: pdr 0.5 to 1$"),
        (star([{"cost": 0.1}, {"cost": "INFINITE"}], metric="ETX", protocol="OLSR"), [1, 0], "ETX"),
        (star([{"tq": 255}, {"tq": 204}, {"tq": 1}]), [1, 0.8, 1 / 255], "0 to 255: pdr 0.00392"),
        (star([{"tq": 1}, {"tq": 1.25}, {"tq": 255}]), [1, 0.8, 1 / 255], "inverse of TQ"),
        (star([{"cost": 1.25}], metric="TQ"), [0.8], "inverse of TQ"),
        (star([{"source_tq": 204, "target_tq": 255}]), [0.8], "TQ back on a scale of 0 to 255"),
        (star([{"lq": 1, "nlq": 0.4}]), [0.4], "NLQ toward the target and LQ back.*0.4 to 1"),
        (star([{"lqi": 51, "linkquality": 51}]), [0.2], "LQI.*rough"),
        (star([{"loss": 0.25}]), [0.75], "lost: pdr 0.75"),
        (star([{"weight": 0.5}]), [0.95], "no quality: pdr 0.95; 'weight' is not read"),
        ("src,dst,loss (%)\n1,0,25\n", [0.75], "lost: pdr 0.75"),
        ("1 0 25%\n", [0.25], "percentage: pdr 0.25"),
    ],
)
def test_a_quality_is_converted_from_its_scale_and_that_is_said(file, caplog, graph, pdrs, note):
    caplog.set_level("INFO")
    found = links(file(graph))[0]
    assert [found[n + 1, 0] for n in range(len(pdrs))] == pytest.approx(pdrs)
    assert any(re.search(note, message) for message in caplog.messages)


@pytest.mark.parametrize(
    ("graph", "message"),
    [
        (star([{"etx": 256}, {"etx": 300}]), "link 2: .*scale that is not known"),
        (star([{"etx": 2}, {"etx": 2000}, {"etx": 1024}]), "link 1: .*another scale"),
        (star([{"etx": 0.5}]), "from 1 up"),
        (star([{"tq": 0.5}, {"tq": 0.9}, {"tq": 200}]), "link 3: .*not on the others' scale"),
        (star([{"lqi": 300}]), "0 to 255"),
    ],
)
def test_a_scale_that_cannot_be_told_is_refused(file, graph, message):
    with pytest.raises(InputError, match=message):
        links(file(graph))


@pytest.mark.parametrize(
    "graph",
    [
        star([{"cost": 2.5, "properties": {"lq": 1.0, "nlq": 0.4}}], metric="ETX"),
        {
            "topology": [
                {"lastHopIP": 1, "destinationIP": 0, "linkQuality": 1, "neighborLinkQuality": 0.4}
            ]
        },
    ],
)
def test_olsr_gives_each_direction(file, graph):
    assert links(file(graph))[0] == {(1, 0): 0.4, (0, 1): 1}


def test_zigbee2mqtts_map(file):
    nodes = [{"ieeeAddr": "0xa0", "friendlyName": "Coordinator"}, {"ieeeAddr": "0xa1"}]
    link = {"source": {"ieeeAddr": "0xa1"}, "target": {"ieeeAddr": "0xa0"}, "lqi": 204}
    path = file({"data": {"value": {"nodes": nodes, "links": [link]}}, "status": "ok"})
    assert links(path, "coordinator") == ({(1, 0): 0.8, (0, 1): 0.8}, {"0xa0": 0, "0xa1": 1})


def test_a_k7_link_delivers_nothing_on_a_channel_that_has_no_row(file):
    rows = ["1,0,11,.9", "1,0,11,.7", "1,0,12,.4", "0,1,11,.8", "2,0,,.5", "2,0,12,.7"]
    text = '{"channels": [11, 12, 13]}\nsrc,dst,channel,pdr\n' + "\n".join(rows)
    assert links(file(text))[0] == {(1, 0): 0.6, (0, 1): 0.4, (2, 0): 0.6}
    bare = "datetime,src,dst,channel,pdr,tx_count\nt,1,0,11,.8,100\nt,0,1,12,.8,100\n"
    assert links(file(bare))[0] == {(1, 0): 0.4, (0, 1): 0.4}


MATRIX_LINKS = {(0, 1): 0.9, (1, 0): 0.8, (1, 2): 0.7, (2, 1): 0.6}


@pytest.mark.parametrize(
    "text",
    [
        "0,0.9,0\n0.8,0,0.7\n0,0.6,0\n",
        "Delivery in May\n1 0,9 0\n0,8 1 0,7\n0 0,6 1\n",
        ";90%;\n80%;;70%\n;60%;\n",
        "0,1,2\n0,0.9,0\n0.8,0,0.7\n0,0.6,0\n",
        ",2,1,0\n0,0,0.9,\n1,0.7,,0.8\n2,,0.6,0\n",
        '"RSU" "1" "Pont Neuf"\n"RSU" NA 0.9 0\n"1" 0.8 NA 0.7\n"Pont Neuf" 0 0.6 NA\n',
        "[[0, 0.9, 0],\n [0.8, 0, 0.7],\n [0, 0.6, 0]]\n",
        "0 .9 0 0\n.8 0 .7 0\n0 .6 0 0\n0 0 0 0\n",
    ],
)
def test_a_matrix_has_a_row_for_each_sender(file, text):
    assert links(file(text)) == (MATRIX_LINKS, {})


@given(
    st.integers(4, 7).flatmap(
        lambda n: arrays(float, (n, n), elements=st.sampled_from([0, 0.5, 1]))
    )
)
def test_any_matrix_that_numpy_saves_is_read(tmp_path_factory, matrix):
    matrix[1, 0], path = 1, tmp_path_factory.getbasetemp() / "matrix"
    np.savetxt(path, matrix)
    assert links(path)[0] == {(a, b): v for (a, b), v in np.ndenumerate(matrix) if v and a != b}


def test_a_small_square_is_told_from_links_or_called_ambiguous(file):
    assert links(file("0 1 0\n1 0 1\n0 1 0\n"))[0] == dict.fromkeys(MATRIX_LINKS, 1)
    assert links(file("1 0 1\n0 1 1\n2 1 1\n"))[0] == {(1, 0): 1, (0, 1): 1, (2, 1): 1}
    assert links(file("0 1 .9\n1 0 .8\n2 1 0\n"))[0] == {(0, 1): 0.9, (1, 0): 0.8, (2, 1): 0}
    for text, message in [
        ("0 1 0.9\n1 0 0.8\n0 1 0\n", "could be a matrix or three links"),
        ("0 90 0\n80 0 70\n0 60 0\n", "line 1: this is a matrix, and '90' is not a ratio"),
        ("0 0.9 0\n0.8 0 0.7\n", "line 1: 0.9 is not a node"),
    ]:
        with pytest.raises(InputError, match=message):
            links(file(text), "0")


@pytest.mark.parametrize("kind", ["edgelist", "gml", "graphml", "gexf"])
def test_what_networkx_writes_is_read(tmp_path, kind):
    networkx = pytest.importorskip("networkx")
    graph = networkx.DiGraph((a, b, {"pdr": pdr}) for (a, b), pdr in reversed(MATRIX_LINKS.items()))
    getattr(networkx, f"write_{kind}")(graph, tmp_path / "file")
    assert links(tmp_path / "file") == (MATRIX_LINKS, {})


def test_a_row_with_no_value_is_skipped_with_a_note_or_takes_the_given_pdr(file, caplog):
    path = file("0 2 \n1 0 0.9\n0 1 0.8\n2 0\n")
    assert links(path)[0] == {(1, 0): 0.9, (0, 1): 0.8}
    assert "skipped 2 rows with no value for pdr, the first on line 1" in caplog.text
    assert links(path, pdr=0.5)[0][2, 0] == 0.5


def test_a_large_mesh_is_cut_to_the_nodes_with_the_best_routes(file):
    path = file("0 999 0.1\n" + "".join(f"{n} {n + 1} 0.9\n" for n in range(999)))
    with pytest.raises(InputError, match=r"1,000 nodes.*; keep those nearest .* --nearest"):
        links(path, "0", undirected=True)
    assert {*sum(links(path, undirected=True, nearest=True)[0], ())} == set(range(8))
    assert {*links(path, "500", 3, undirected=True, nearest=True)[1]} == {"499", "500", "501"}


@pytest.mark.parametrize("write", [as_sumo_ns2, as_fcd])
def test_a_trace_that_begins_late_is_run_from_its_start(file, caplog, write):
    caplog.set_level("INFO")
    late = {name: {t + 25200: x for t, x in xs.items()} for name, xs in CARS.items()}
    assert read_movement(file(write(late)), until_s=300) == read_movement(file(write(CARS)))
    assert "starts at 25200 s" in caplog.text


def test_a_person_is_a_node_even_with_a_vehicles_id(file):
    text = as_fcd(CARS).replace('<vehicle id="b"', '<person id="a"')
    assert list(read_movement(file(text)).tracks) == ["a", "person a"]


def test_a_topology_says_why_nothing_can_arrive(file):
    tracks = read_movement(file(as_fcd(CARS))).tracks
    assert "than 150 m, at 150,0" in Mobility(tracks, 100, [0j], 1).why_cut_off(150)
    assert Mobility(tracks, 100, [0j], 1).why_cut_off(201) is None
    assert "than 30 m, at 200,0" in Mobility(tracks, 20, [200 + 30j], 1).why_cut_off(201)
    assert "appears at 200 s" in Mobility({"b": tracks["b"]}, 99, [0j], 1).why_cut_off(60)
    assert "--undirected" in LinkTable({(1, 0): 1}).why_cut_off(60)
    assert "only 0.03" in LinkTable({(1, 0): 1, (0, 1): 0.03}).why_cut_off(60)
    assert LinkTable(MATRIX_LINKS).why_cut_off(60) is None


@pytest.mark.parametrize("line", ["\n", "# note\n"])
def test_a_file_of_nothing_is_refused_near_its_start(file, line):
    with pytest.raises(InputError, match=r"line 100001: nearly all"):
        links(file(line * 10**6))
