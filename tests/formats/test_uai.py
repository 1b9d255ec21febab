import itertools

import numpy as np
import pytest

import wickgraph as wg

BAYES = b"BAYES 3 2 2 2 3 1 0 2 0 1 2 1 2 2 .3 .7 4 .9 .1 .25 .75 4 .6 .4 .05 .95"


def log_z(instance):
    if instance.model == "tables":
        return wg.Tables(instance.graph).evaluate(instance.weights, method="auto").log_z[0]
    model = wg.Potts(instance.graph, instance.states, tables=True) if instance.model else wg.Ising(instance.graph)
    result = model.evaluate(instance.weights, fields=instance.fields, method="auto")
    return result.log_z[0] + instance.log_offset


@pytest.mark.parametrize("evidence", [b"1 2 0", b"1\n1 2 0\n"])
def test_evidence(evidence):
    assert log_z(*wg.read(BAYES, evidence=evidence)) == pytest.approx(-1.2216277395646566, abs=1e-14)


@pytest.mark.parametrize("evidence", [b"1 3 0", b"1 2 2", b"2 1 0 1 1", b"2 1 0", b"2\n1 0 0\n1 0 1", b""])
def test_bad_evidence(evidence):
    with pytest.raises(wg.WickgraphError, match="evidence: "):
        wg.read(BAYES, evidence=evidence)


def test_evidence_beside_the_model_is_noted(tmp_path):
    (tmp_path / "net.uai").write_bytes(BAYES)
    (tmp_path / "net.uai.evid").write_text("1 2 0")
    assert "--evidence" in wg.read(tmp_path / "net.uai")[0].notes[0]


@pytest.mark.parametrize("seed", range(40))
def test_zeros_and_evidence_against_enumeration(seed):
    rng, count = np.random.default_rng(seed), 6
    scopes = [rng.choice(count, rng.choice([0, 1, 2, 2, 2, 2])).tolist() for _ in range(rng.integers(1, 10))]
    tables = [rng.choice(8, 2 ** len(scope)) for scope in scopes]
    observed = {int(variable): rng.integers(2) for variable in rng.choice(count, rng.integers(3))}
    parts = [["MARKOV", count, *[2] * count, len(scopes)], *([len(each), *each] for each in (*scopes, *tables))]
    evidence = " ".join(map(str, [len(observed), *itertools.chain(*observed.items())]))
    z = sum(
        np.prod(
            [
                table.reshape([2] * len(scope))[tuple(state[v] for v in scope)]
                for scope, table in zip(scopes, tables, strict=True)
            ]
        )
        for state in itertools.product(range(2), repeat=count)
        if all(state[variable] == value for variable, value in observed.items())
    )
    (instance,) = wg.read(" ".join(map(str, itertools.chain(*parts))).encode(), evidence=evidence.encode())
    assert np.exp(log_z(instance)) == pytest.approx(z, rel=1e-12, abs=0)


@pytest.mark.parametrize("seed", range(30))
def test_more_states_against_enumeration(seed):
    rng = np.random.default_rng(seed)
    sizes = rng.integers(1, 5, 5).tolist()
    scopes = [rng.choice(5, rng.choice([0, 1, 2, 2, 2, 2])).tolist() for _ in range(rng.integers(1, 8))]
    tables = [rng.choice(6, [sizes[variable] for variable in scope]) for scope in scopes]
    lines = [["MARKOV", 5, *sizes, len(scopes)], *([np.size(each), *np.ravel(each)] for each in (*scopes, *tables))]
    evidence = f"1 2 {sizes[2] - 1}".encode() if seed % 2 else None
    z = sum(
        np.prod([table[tuple(state[v] for v in scope)] for scope, table in zip(scopes, tables, strict=True)])
        for state in itertools.product(*map(range, sizes))
        if evidence is None or state[2] == sizes[2] - 1
    )
    (instance,) = wg.read(" ".join(map(str, itertools.chain(*lines))).encode(), evidence=evidence)
    assert np.exp(log_z(instance)) == pytest.approx(z, rel=1e-12, abs=0)
