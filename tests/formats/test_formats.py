import io
import json
import random

import networkx as nx
import numpy as np
import pytest

import references as ref
import wickgraph as wg

pytestmark = pytest.mark.quick

EDGES = [(1, 2), (2, 3), (3, 1), (3, 4)]
WEIGHTS = [0.5, -1.25, 2.0, 0.125]
CLEAN = "".join(f"{a} {b} {w}\n" for (a, b), w in zip(EDGES, WEIGHTS, strict=True))


def read(text, **options):
    (instance,) = wg.read(text if isinstance(text, bytes) else text.encode(), **options)
    return instance


def log_z(instance):
    return (
        ref.ising_enumeration(instance.graph, np.array(instance.weights, float), instance.fields)[0]
        + instance.log_offset
    )


def saved_differently(rng):
    delimiter = rng.choice([" ", "\t", ",", ";", "   ", ", "])
    spell = rng.choice(
        [str, "{:.18e}".format, "{:+.4f}".format, lambda w: f"{w:.6E}".replace("E", "D"), lambda w: repr(np.float64(w))]
    )
    comma = delimiter in ";\t" and rng.random() < 0.5 and "np" not in spell(1.0)
    label = rng.choice([str, "{:.18e}".format, '"{}"'.format])
    lines = [delimiter.join([label(a), label(b), spell(w)]) for (a, b), w in zip(EDGES, WEIGHTS, strict=True)]
    lines = [line.replace(".", ",") if comma else line for line in lines]
    heading = rng.choice(
        [[], [f"4{delimiter}4"], [delimiter.join(["Source", "TARGET", "weight"])], [delimiter.join("abc")]]
    )
    lines = rng.choice([[], ["Kopplungen für Glas"]]) + heading + lines
    for filler in rng.sample(["", "# note, é; 1 2", "% 5 6 7", delimiter * 2], rng.randrange(4)):
        lines.insert(rng.randrange(len(lines) + 1), filler)
    return (
        rng.choice(["\n", "\r\n", "\r"])
        .join(lines)
        .encode(rng.choice(["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "cp1252"]))
    )


def test_every_way_of_saving_gives_the_same_instance():
    rng = random.Random(0)
    for _ in range(1500):
        content = saved_differently(rng)
        instance = read(content)
        assert (instance.graph.edges, instance.weights) == (EDGES, WEIGHTS), content


UAI = "MARKOV 2 2 2 2 1 0 2 0 1 2 1 3 4 1 2 3 4"
GML = (
    'graph [ node [ id 0 label "x" ] node [ id 1 label "x" ] edge [ source 0 target 1 weight 1e-1 ] '
    "edge [ source 1 target 0 weight 2 ] ]"
)
GRAPHML = "\n".join(nx.generate_graphml(nx.MultiGraph([(0, 1, {"weight": 0.5}), (0, 1, {"weight": 2})])))
BQM = {"variable_labels": ["a", [0, 1]], "variable_type": "BINARY", "offset": 0.5, "linear_biases": [1, -2]}
BQM = json.dumps(BQM | {"quadratic_head": [0], "quadratic_tail": [1], "quadratic_biases": [3]})
PLANAR_CODE = b">>planar_code<<" + bytes([4, 2, 3, 4, 0, 1, 4, 3, 0, 1, 2, 4, 0, 1, 3, 2, 0])


def test_damaged_files_are_read_or_refused_and_never_crash():
    rng, outcomes = random.Random(1), set()
    for sample in (
        CLEAN,
        "4 4\n" + CLEAN,
        UAI,
        GML,
        GRAPHML,
        BQM,
        "# vartype=SPIN\n" + CLEAN,
        "C~\n:Fa@x^\n",
        PLANAR_CODE,
    ):
        for _ in range(300):
            content = bytearray(sample if isinstance(sample, bytes) else sample.encode())
            start = rng.randrange(len(content))
            content[start : start + rng.randrange(4)] = bytes(
                rng.choices(b'\0\n "#,-.019;[]{e\xff', k=rng.randrange(3))
            )
            try:
                outcomes.add(type(wg.read(bytes(content))[0]))
            except wg.WickgraphError as error:
                outcomes.add(type(error))
    assert {wg.Instance, wg.WickgraphError} <= outcomes


@pytest.mark.parametrize(
    ("text", "z"),
    [
        ("# vartype=SPIN\n0 1 1e-1\n1 2 1.0\n", 12.406419757084123),
        ("0 1 1e-1\n1 2 1.0\n", 12.406419757084123),
        ("MARKOV 12 2 2 2 2 2 2 2 2 2 2 2 2 1 2 10 11 4 2 1 1 2", 6144),
        (UAI, 1 * 3 + 3 * 7),
        (BQM, np.exp([-0.5, -1.5, 1.5, -2.5]).sum()),
        ("# vartype=BINARY\n0 0 1\n0 1 3\n1 1 -2\n", np.exp([0, -1, 2, -2]).sum()),
        ("0 0 0.5\n0 1 1\n", 4 * np.cosh(0.5) * np.cosh(1)),
        ("0 1 {'weight': np.float64(0.5), 'colour': 'red'}\n", 4 * np.cosh(0.5)),
        (",weight,source,target\n0,0.5,New York,b\n", 4 * np.cosh(0.5)),
        ("3 1\n1 2 1/2\n", 8 * np.cosh(0.5)),
        (GML, 4 * np.cosh(2.1)),
        (GRAPHML, 4 * np.cosh(2.5)),
    ],
)
def test_each_format_keeps_its_convention(text, z):
    assert np.exp(log_z(read(text))) == pytest.approx(z, rel=1e-13)


def test_graph_codes():
    assert [instance.graph.edge_count for instance in wg.read(b">>graph6<<C~\n:Fa@x^\n")] == [6, 4]
    graph = read(PLANAR_CODE).graph
    assert graph.genus == 0 and [graph.edges[edge] for edge in graph.rotation[0]] in ([(1, 4), (1, 3), (1, 2)],)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("4 5\n" + CLEAN, "line 1: it declares 5 edges, but 4"),
        ("3 4\n" + CLEAN, "line 5: a vertex is outside 1 to 3"),
        (CLEAN + "4 1\n", "line 5: expected 'i j weight'"),
        (CLEAN + "total 3\n", "line 5"),
        ("1 2 abc\n" + CLEAN, "line 1: 'abc'"),
        (CLEAN + "4 1 nan\n", "line 5"),
        (CLEAN + "4 1 1e-999\n", "line 5"),
        ("1\t2\t1,234\n", "decimals or thousands"),
        ("3 2\n1 2\n2 3\n", "--no-header"),
        ("0 1 1\n1 0 1\n", "line 2: the file lists every edge in both directions"),
        (CLEAN + "#REF! 1 2\n", "line 5: #REF! is a spreadsheet"),
        ("1\t2\t#N/A\n2\t3\t#N/A\n", "line 1: #N/A"),
        ("", "no data"),
        (UAI + " 5", "follow the last table"),
        (UAI[:-2], "ends where"),
        ('<!DOCTYPE g [<!ENTITY a "b">]>\n<graphml/>', "entities are not expanded"),
        ("99999999999 1\n1 2 1\n", "MiB"),
    ],
)
def test_doubtful_files_name_the_line_and_the_cause(text, message):
    with pytest.raises(wg.WickgraphError, match=message):
        read(text)


def test_options_settle_the_doubts():
    assert read("0 1 1\n1 0 1\n", both_directions="add").weights == [1, 1]
    assert read("0 1 1\n1 0 1\n", both_directions="keep-one").weights == [1]
    assert [read("3 2\n1 2\n2 3\n", header=header).graph.edge_count for header in (True, False)] == [2, 3]


def test_batches_of_weights():
    saved = io.BytesIO()
    np.save(saved, [[0.5, 1], [2, 3]])
    assert (
        wg.read_weights(saved.getvalue()).tolist()
        == wg.read_weights(b"0,5;1\r\n2;3\r\n").tolist()
        == [[0.5, 1], [2, 3]]
    )
    with pytest.warns(UserWarning, match="heading"):
        assert wg.read_weights(b"J\n1\n2\n").tolist() == [[1, 2]]
    with pytest.raises(wg.WickgraphError, match="line 2"):
        wg.read_weights(b"1,2\n3\n")
    with pytest.raises(wg.WickgraphError, match="line 2: #DIV/0!"):
        wg.read_weights(b"1,2\n#DIV/0!,3\n")


def test_graph6_and_sparse6_against_networkx():
    rng = np.random.default_rng(0)
    for count in [*range(1, 19), 31, 32, 33, 62, 63, 64, 70] * 4:
        graph = nx.gnp_random_graph(count, rng.random() ** 2, seed=int(rng.integers(1000)))
        multigraph = nx.empty_graph(count, nx.MultiGraph)
        multigraph.add_edges_from(rng.integers(count, size=(rng.integers(9), 2)).tolist())
        codes = [nx.to_graph6_bytes(graph), nx.to_sparse6_bytes(graph), nx.to_sparse6_bytes(multigraph)]
        for instance, written in zip(wg.read(b"".join(codes)), (graph, graph, multigraph), strict=True):
            assert instance.graph.vertex_count == count and instance.graph.edges == sorted(written.edges())
    for damaged in (b"Ch?", b"D?", b"~?", b":Fa@x^~~Fa"):
        with pytest.raises(wg.WickgraphError, match="invalid"):
            wg.read(damaged)
