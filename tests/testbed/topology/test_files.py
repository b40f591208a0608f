import pytest
from hypothesis import given
from hypothesis import strategies as st
from savings import SAVINGS

from rsu_decoder.common.errors import InputError
from rsu_decoder.inputs.table import FileRow
from testbed.topology.link_file import read_links
from testbed.topology.mobility import Mobility
from testbed.topology.model import hops_to_rsu
from testbed.topology.movement_file import read_movement
from testbed.topology.ns2 import parse_movement
from testbed.topology.numbering import KnownNodes
from testbed.topology.paths import read_paths

PATHS = "3 2 0\n1 0\n"
LINKS = "src,dst,pdr\n1,0,0.95\n0,1,1\n2,1,0.5\n"
MOVEMENT = """\
$node_(4) set X_ 0.0
$node_(4) set Y_ 30.0
$ns_ at 2.0 "$node_(4) setdest 100.0 30.0 10.0"
$node_(7) set X_ 500.5
$ns_ at 5.0 "$node_(7) switch ON"
$ns_ at 5.0 "$node_(7) setdest 100.0 60.0 1e9"
$ns_ at 20.0 "$node_(7) switch OFF"
"""
READERS = {
    PATHS: lambda file: read_paths(file, 5, 3, {1: "Gate", 2: "gate 2 (north)", 3: "Brücke"}),
    LINKS: lambda file: read_links(file, KnownNodes(5)).table.links,
    MOVEMENT: read_movement,
}


@pytest.fixture
def read(tmp_path):
    def read(kind, data):
        (tmp_path / "file").write_bytes(data.encode() if isinstance(data, str) else data)
        return READERS[kind](tmp_path / "file")

    return read


def test_clean_files(read):
    assert read(PATHS, PATHS) == [(3, 2, 0), (1, 0)]
    assert read(LINKS, LINKS) == {(1, 0): 0.95, (0, 1): 1, (2, 1): 0.5}


@pytest.mark.parametrize("save", SAVINGS)
@pytest.mark.parametrize("kind", READERS, ids=["paths", "links", "movement"])
def test_a_file_reads_the_same_however_it_is_saved(read, kind, save):
    assert read(kind, SAVINGS[save]("Übersicht der Messung\n" + kind)) == read(kind, kind)


@pytest.mark.parametrize(
    ("kind", "text"),
    [
        (PATHS, "3,2,0\n1,0,\n"),
        (PATHS, "source;hop 1;hop 2\n3;2;0\n;;\n1;0;\n"),
        (PATHS, "3 → 2 → RSU  # long\n[1, 0]\n"),
        (PATHS, "3.0\t2.0\t0.0\n1 -> 0\n"),
        (PATHS, "2026-12-21\n3-2-0\n1 - 0\n"),
        (PATHS, "Gate and other sources\nBRÜCKE → gate 2 (north) → RSU\ngate 0\n"),
        (LINKS, "to,from,prr\n0,1,0.95\n1,0,1\n1,2,0.5\n"),
        (LINKS, "Links to the RSU,,\n1,0,0.95\n0,1,1\n2,1,0.5\n"),
        (LINKS, "sep=;\nSRC;Dst;PDR\n1;0;0,95\n;;\n0;1;1\n2;1;,5\n"),
        (LINKS, '"pdr","note","dst","src"\n"0,95","a, b",0,1\n1,,1,0\n0.5,,1,2\n'),
        (LINKS, "from\tto\tpdr\n1\t0\t95%\n0\t1\t100 %\n2\t1\t50%\n"),
        (LINKS, "1 0 0.95\n0 1 1\n2 1 0.5\n2 1 0.5\n"),
        (LINKS, "# dst,src,pdr\n0,1,0.95\n1,0,1\n1,2,0.5\n"),
        (LINKS, "# src dst loss\n1 0 0.05\n0 1 0\n2 1 0.5  # weak\n"),
        (LINKS, "Source ID;Target;Packet loss (%)\n1;0;5\n0;1;0\n2;1;50\n"),
        (LINKS, " 1 0 0.95\n 1 1 0.000\n 0 1 1\n2.0e+00 1.0e+00 5.0e-01\n"),
        (LINKS, 'site,src,dst,pdr\n"pole #3",1,0,0.95\npole #3,RSU,1,1\n,2,1,0.5\n'),
        (LINKS, '{"a": [1, 2]}\ndatetime,src,dst,pdr\nt,1,0,1\nt,1,0,.9\nt,,,1\nt,0,1,1\nt,2,1,.5'),
        (PATHS, "bru\u0308cke 2 0\n1 0\n"),
        (PATHS, "Brücke 2 0\n1 0\n".encode("cp1252")),
        (MOVEMENT, MOVEMENT.replace("$ns_", "$ns")),
        (MOVEMENT, MOVEMENT.upper()),
        (MOVEMENT, MOVEMENT.replace(".", ",").replace(" ", "\t")),
        (MOVEMENT, "# made by setdest\n$god_ set-dist 0 1 2\n" + MOVEMENT),
    ],
)
def test_other_spellings_read_like_the_clean_file(read, kind, text):
    assert read(kind, text) == read(kind, kind)


@pytest.mark.parametrize(
    ("kind", "text", "message"),
    [
        (PATHS, "", "has no paths"),
        (PATHS, "1 0\n3 2\n", "line 2: .* ends in 0"),
        (PATHS, "3 x 0\n", "line 1: 'x' is not a node id"),
        (PATHS, "1 0\n\n5 0\n", "line 3: there is no node 5"),
        (PATHS, "1 2 1 0\n", "visits a node twice"),
        (PATHS, "4 3 2 1 0\n", "4 hops, but .* max_hops = 3"),
        (PATHS, b"\x89PNG\r\n\x1a\n\0\0\0\rIHDR", "not a text file"),
        (PATHS, "1 " * 3000, "longer than 4096"),
        (LINKS, "src,dst,prd\n1,0,1\n", "line 1: the header must name"),
        (LINKS, "heard by,sent by,quality\n0,1,1\n", "line 1: the header must name"),
        (LINKS, "to from quality\n0 1 1\n", "line 1: the header must name"),
        (LINKS, "O,1,1\n1,0,1\n", "line 1: 'O' is not a node id or name"),
        (LINKS, "src,dst,pdr\n1,0,0,95\n", "line 2: more cells"),
        (LINKS, "src,dst,pdr\n1,0,95\n", "line 2: pdr '95'"),
        (LINKS, "src,dst,pdr\n1,0,#DIV/0!\n0,1,1\n", "line 2: pdr '#DIV/0!'"),
        (LINKS, ",0,1,2\n0,,1,\n1,1,,1\n2,,1,\nTotal,1,2,1\n", "line 5: .*no column 'Total'"),
        (LINKS, "0,.9,0\n.8,0,high\n0,.6,0\n", "line 2: .*'high' is not a ratio"),
        (LINKS, "src,dst,pdr\n1,0,nan\n", "line 2: pdr"),
        (LINKS, "src,dst,pdr\n1,0,\n", "no value for pdr"),
        (LINKS, "# src dst etx\n1 0 1\n", "'etx' is neither"),
        (LINKS, "# the dst hears the src\n0 1 1\n", "is this comment the header"),
        (LINKS, "0 1 1\n", "add --undirected"),
        (LINKS, "src,dst,pdr\n7,0,1\n", "line 2: there is no node 7.*--root"),
        (LINKS, '{"links": [{"source": 1, "target": 0, "pdr": 7}]}', "link 1: pdr '7'"),
        (LINKS, '{"nodes": []}', 'no list of "links"'),
        (LINKS, '{"links": [', "not JSON"),
        (LINKS, "gain\t0\t1\t-54.0\n", "TOSSIM"),
        (LINKS, "1 2 -54.0\n2 1 -55.0\n", "TOSSIM"),
        (LINKS, '<?xml version="1.0"?>\n<simconf>', "Cooja"),
        (LINKS, MOVEMENT, "give it to --mobility"),
        (MOVEMENT, "<routes><vehicle/></routes>", "route file.*--fcd-output"),
        (MOVEMENT, '$ns_ at 0.0 "$g(0) start"; # SUMO-ID: a', "activity"),
        (LINKS, "digraph G {\n1 -> 0\n}\n", "Graphviz.*write_graphml"),
        (LINKS, "Table: Topology\nDest. IP\tLast hop IP\tLQ\n", "olsrd's txtinfo"),
        (LINKS, "1 0 {'pdr': 0.9}\n0 1 {'pdr': }\n", "line 2: not a link as networkx"),
        (LINKS, "graph [\n edge [ source 1 ]\n]\n", "not sound GML|'graphs' extra"),
        (MOVEMENT, "0.0 1.0 1.0 6.0 7.0 1.0\n", "BonnMotion.*NSFile"),
        (MOVEMENT, '<?xml version="1.0"?>\n<gpx version="1.1">', "GPS track"),
        (MOVEMENT, "timestep_time;vehicle_id\n0.00;a\n", "as a table.*--fcd-output"),
        (MOVEMENT, "0 0.0 1 2\n0 1.0 2 2\n", "Cooja's positions"),
        (MOVEMENT, '<!DOCTYPE a [<!ENTITY b "c">]><fcd-export>&b;', "entities are refused"),
        (MOVEMENT, '<fcd-export><timestep time="0">', "broken XML"),
        (LINKS, "src,dst,pdr\n1,2,1\n", "no link to node 0"),
        (MOVEMENT, LINKS, "has no lines like"),
        (MOVEMENT, MOVEMENT + "$node_(1) fly 3\n", "line 8: not an ns-2"),
        (MOVEMENT, '$ns_ at 1 "$node_(0) setdest 1 2"', "takes 3 numbers"),
        (MOVEMENT, '$ns_ at 1e9 "$node_(0) setdest 1 2 3"', "the time must be"),
        (MOVEMENT, '$ns_ at 1 "$node_(0) setdest 1e999 2 3"', "not a number"),
        (MOVEMENT, '$ns_ at 1 "$node_(0) switch ON"', "has no place"),
    ],
)
def test_a_wrong_file_gets_its_line_and_cause(read, kind, text, message):
    with pytest.raises(InputError, match=message):
        read(kind, text)


def test_a_title_that_might_be_a_path_is_not_skipped_in_silence(read, caplog):
    assert read(PATHS, "Paths\ngaet 0\n1 0\n") == [(1, 0)]
    assert [message.partition(", ")[2] for message in caplog.messages] == [
        "line 2: taken for a title, and skipped"
    ]


def test_vehicles_move_jump_and_come_and_go(read):
    tracks, end_s = read(MOVEMENT, MOVEMENT)
    city = Mobility(tracks, 50, [0j], 0.9)
    assert (end_s, city.switches()) == (20, [(0, 1, True), (5, 2, True), (20, 2, False)])
    # 40 m along, at 6 s, the first is 50 m from the RSU; at 60 m, 50 m from the second.
    assert [set(city.reach(1, time_s)) for time_s in (0, 5.8, 6.2, 8.2)] == [{0}, {0}, set(), {2}]
    assert hops_to_rsu(city, 9, range(3)) == {0: 0}


numbers = st.sampled_from(["0", "1", "2.5", "1e12", "1e-320", "-1e12"])
lines = st.builds(
    '$ns_ at {} "$node_({}) {}"'.format,
    st.sampled_from(["0", "1", "1", "7.5"]),
    st.integers(0, 1),
    st.builds("setdest {} {} {}".format, numbers, numbers, numbers)
    | numbers.map("set X_ ".__add__),
)


@given(st.lists(lines, min_size=1, max_size=6))
def test_any_movement_that_is_accepted_gives_finite_places(texts):
    try:
        tracks, *_ = parse_movement("file", [FileRow("file", 1, [text]) for text in texts])
    except InputError as error:
        assert "speed is negative" in str(error)
        return
    for track in tracks.values():
        assert all(abs(track.place(-1, time_s)) < 2e12 for time_s in (0, 1, 8, 1e5))
