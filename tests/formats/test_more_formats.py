"""Files as other programs write them."""

import bz2
import gzip
import io
import json
import lzma
import random

import dimod
import networkx as nx
import numpy as np
import pandas as pd
import pytest
from scipy import io as scipy_io
from scipy import sparse

import references as ref
import wickgraph as wg
from graphs import grid
from wickgraph.formats import tabular
from wickgraph.formats.instance import Options

pytestmark = pytest.mark.quick

EDGES, WEIGHTS = [(2, 3), (0, 1), (1, 2), (0, 3), (0, 2)], [0.5, -1.25, 2.0, 0.125, -0.75]
FRAME = pd.DataFrame([(*edge, weight) for edge, weight in zip(EDGES, WEIGHTS, strict=True)], columns=["p", "q", "r"])
GRAPH = nx.Graph([(*edge, {"J": weight}) for edge, weight in zip(EDGES, WEIGHTS, strict=True)])
MATRIX = nx.to_numpy_array(GRAPH, range(4), weight="J")
LOG_Z = ref.ising_enumeration(wg.Graph(EDGES), np.array(WEIGHTS))[0]


def log_z(content, **options):
    (instance,) = wg.read(content.encode() if isinstance(content, str) else content, **options)
    weights = np.ones(instance.graph.edge_count) if instance.weights is None else np.array(instance.weights, float)
    return ref.ising_enumeration(instance.graph, weights, instance.fields)[0] + instance.log_offset


def written(write):
    write(buffer := io.BytesIO())
    return buffer.getvalue()


def model(vartype="SPIN"):
    return dimod.BQM.from_ising(
        {}, {edge: -weight for edge, weight in zip(EDGES, WEIGHTS, strict=True)}
    ).change_vartype(vartype)


WRITERS = {
    "GML": lambda: written(lambda file: nx.write_gml(GRAPH, file)),
    "GraphML": lambda: written(lambda file: nx.write_graphml(GRAPH, file)),
    "GEXF": lambda: written(lambda file: nx.write_gexf(nx.MultiGraph(GRAPH), file)),
    "node-link": lambda: json.dumps(nx.node_link_data(nx.MultiGraph(GRAPH), edges="links")).encode(),
    "edge list": lambda: written(lambda file: nx.write_edgelist(nx.relabel_nodes(GRAPH, lambda v: (v, "x")), file)),
    "printed": lambda: str(list(GRAPH.edges(data=True))).encode(),
    "printed triples": lambda: "\n".join(map(str, GRAPH.edges(data="J"))).encode(),
    "printed items": lambda: "\n".join(f"{edge}: {w}" for edge, w in zip(EDGES, WEIGHTS, strict=True)).encode(),
    "CSV under a title": lambda: b"My run\n" + FRAME.to_csv().encode(),
    "CSV": lambda: FRAME.to_csv().encode(),
    "CSV, numbered": lambda: FRAME.set_axis(range(3), axis=1).to_csv().encode(),
    "matrix": lambda: written(lambda file: np.savetxt(file, MATRIX)),
    "labelled matrix": lambda: pd.DataFrame(MATRIX, [*"abcd"], [*"abcd"]).to_csv().encode(),
    "numbered matrix": lambda: pd.DataFrame(MATRIX).to_csv().encode(),
    "Matrix Market": lambda: written(lambda file: scipy_io.mmwrite(file, sparse.coo_array(MATRIX))),
    "Matrix Market, dense": lambda: written(lambda file: scipy_io.mmwrite(file, MATRIX, symmetry="symmetric")),
    "xlsx": lambda: written(lambda file: FRAME.to_excel(file, engine="openpyxl")),
    "npy": lambda: written(lambda file: np.save(file, FRAME.to_numpy())),
    "npz": lambda: written(lambda file: np.savez_compressed(file, edges=EDGES, weights=WEIGHTS)),
    "sparse npz": lambda: written(lambda file: sparse.save_npz(file, sparse.csr_array(np.triu(MATRIX)))),
    "dimod 1": lambda: model().to_file(version=1).read(),
    "dimod 2": lambda: model("BINARY").relabel_variables({0: ("a", 1)}).to_file().read(),
    "DIMACS": lambda: (
        "c x\np edge 4 5\n" + "".join(f"e {a + 1} {b + 1} {w}\n" for a, b, w in GRAPH.edges(data="J"))
    ).encode(),
    "request": lambda: json.dumps({"model": "ising", "graph": {"edges": EDGES}, "weights": WEIGHTS}).encode(),
}


@pytest.mark.parametrize("name", WRITERS)
def test_each_writer_gives_the_same_model_packed_or_not(name):
    content = WRITERS[name]()
    for pack in (bytes, gzip.compress, bz2.compress, lzma.compress):
        assert log_z(pack(content)) == pytest.approx(LOG_Z, rel=1e-14)
    assert log_z(io.BytesIO(content)) == pytest.approx(LOG_Z, rel=1e-14)


@pytest.mark.parametrize("name", WRITERS)
def test_damage_is_read_or_refused_and_never_crashes(name):
    rng, sample, refusals = random.Random(0), WRITERS[name](), 0
    for _ in range(150):
        content, start = bytearray(sample), rng.randrange(len(sample))
        content[start : start + rng.randrange(4)] = bytes(rng.choices(b'\0\n "#,-.019;[]{(e\xff', k=rng.randrange(3)))
        try:
            wg.read(bytes(content))
        except wg.WickgraphError:
            refusals += 1
    assert refusals


def test_small_files_with_known_answers(data):
    for case in json.loads((data.parent / "inputs.json").read_text()):
        assert log_z(case["text"]) == pytest.approx(case["log_z"], abs=1e-11), case["name"]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("0 1 2\n1 0 3\n2 3 0\n", "--format matrix or --format edge-list"),
        ("0,1\n0,1\n1,2\n2,0\n", "pandas.*--header or --no-header"),
        ("person,friend\nann,bo\nbo,cy\n", "column names.*--header"),
        ("source,target,length,cost\n1,2,3,4\n", "'length' or 'cost'.*--weight-attribute"),
        ("graph G {\na -- b;\n}\n", "DOT"),
        ("*Vertices 2\n*Edges\n1 2\n", "Pajek"),
        ("a -> b\nb -> c\n", "line 1"),
        ("e 1 2\ne 2 3\n", "'e' is a word"),
        ("1 2\n2 3\n3 4\ntotal 3\n", "line 4: 'total'"),
        ("nan,1,0,1\n1,0,2,0\n0,2,0,3\n1,0,3,0\n", "line 1"),
        ("a,b\n1,5,6\n2,6,7\n", "row numbers"),
        ("1 (2\n2 (3\n", "syntax"),
        ("<html><graph/></html>", "root"),
        ("p cnf 2 1\n1 -2 0\n", "p edge"),
        ("0 1 2 3\n1 0 1 1\n2 1 0 1\n4 1 1 0\n", "mirror image"),
        ('{"graph": {"edges": [[0, 1]]}, "wieghts": [2]}', "wieghts"),
    ],
)
def test_what_cannot_be_accounted_for_is_refused(text, message):
    with pytest.raises(wg.WickgraphError, match=message):
        wg.read(text.encode())


def test_options_choose_between_readings(tmp_path):
    def weights(text, **options):
        return wg.read(io.StringIO(text), **options)[0].weights

    assert weights("0 1 2\n1 0 3\n2 3 0\n", format="matrix") == [1, 2, 3]
    assert weights("0 1 2\n1 0 3\n2 3 0\n", format="edge-list") == [2, 3, 0]
    assert [weights("0,1,2\n0,1,5\n", header=header) for header in (True, False)] == [[5], [2, 5]]
    columns = "source,target,length,cost\n1,2,3,4\n"
    assert [weights(columns, weight_attribute=name) for name in ("cost", "none")] == [[4], None]
    assert weights("0 1 0.5\n", format="coo") == [-0.5]
    (tmp_path / "model.coo.gz").write_bytes(gzip.compress(b"0 1 0.5\n"))
    assert wg.read(tmp_path / "model.coo.gz")[0].weights == [-0.5]


def test_edges_keep_their_order_and_defaults_count():
    nodes = "".join(f"node [ id {vertex} ] " for vertex in range(4))
    edges = "".join(f"edge [ source {a} target {b} ] " for a, b in EDGES)
    assert wg.read(f"graph [ {nodes}{edges}]".encode())[0].graph.edges == EDGES
    key = '<key id="k" for="edge" attr.name="J" attr.type="double"><default>3</default></key>'
    body = '<node id="a"/><node id="b"/><edge source="b" target="a"/>'
    body += '<edge source="b" target="a"><data key="k">2</data></edge>'
    (instance,) = wg.read(f"<graphml>{key}<graph>{body}</graph></graphml>".encode())
    assert instance.weights == [3, 2] and "'J'" in instance.notes[0]


@pytest.mark.parametrize(("header", "order"), [(b"", "<"), (b"", ">"), (b" le", "<"), (b" be", ">")])
@pytest.mark.parametrize("shape", [(16, 16), (1, 257), (20, 15)])
def test_planar_code_with_two_bytes_an_entry(header, order, shape):
    graph, entries = grid(*shape), [shape[0] * shape[1]]
    for vertex, around in enumerate(graph.rotation):
        entries += [*(sum(graph.edges[edge]) - vertex + 1 for edge in around), 0]
    code = b"\0" + np.array(entries, f"{order}u2").tobytes()
    for instance in wg.read(b">>planar_code%s<<" % header + 2 * code):
        assert {(a - 1, b - 1) for a, b in instance.graph.edges} == set(graph.edges) and instance.graph.genus == 0


def test_unpacking_is_limited_and_damage_is_named():
    packed = gzip.compress(b"0 1\n" * 5_000_000)
    with wg.limits(memory_bytes=1 << 27), pytest.raises(wg.LimitError, match="unpacked"):
        wg.read(packed)
    with pytest.raises(wg.WickgraphError, match="gzip data are damaged"):
        wg.read(packed[:100])


def test_weights_from_workbooks_and_archives():
    rows = [[0.5, 1], [2, 3]]
    sheet = written(lambda file: pd.DataFrame(rows).to_excel(file, header=False, index=False, engine="openpyxl"))
    for content in (sheet, written(lambda file: np.savez(file, rows)), gzip.compress(b"0.5,1\n2,3\n")):
        assert wg.read_weights(content).tolist() == rows


@pytest.mark.parametrize(
    ("head", "mark"), [("", " "), ("# note\n15001 15000\n", "\t"), ("source,target,weight\n", ",")]
)
def test_long_edge_lists_read_as_short_ones_do(head, mark, monkeypatch):
    text = head + "".join(f"{n + 2}{mark}{n + 1}{mark}{n % 7 / 4 - 1}\n" for n in range(15_000))
    quick = tabular.read_long_edge_list(text, Options(), [])
    with pytest.raises(wg.WickgraphError, match=f"line {text.count(chr(10)) + 1}"):
        wg.read(f"{text}1{mark}2{mark}x\n".encode())
    monkeypatch.setattr(tabular, "read_long_edge_list", lambda *_: None)
    (slow,) = wg.read(text.encode())
    assert (quick.graph.id, quick.weights, quick.format) == (slow.graph.id, slow.weights, slow.format)
