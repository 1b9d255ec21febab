"""Arguments that several operations share, in the library and through the client."""

from importlib.metadata import version

import numpy as np
import pytest

import references as ref
import wickgraph as wg
from graphs import K5

TRIANGLE = [(0, 1), (1, 2), (2, 0)]


def test_the_version():
    assert wg.__version__ == version("wickgraph")


def test_bound_takes_a_model(side):
    found = side.bound(side.Ising(K5), 0.1, fields=[0.2] * 5)
    assert found.lower <= ref.ising_enumeration(wg.Graph(K5), np.full(10, 0.1), np.full(5, 0.2))[0] <= found.upper
    assert found.upper - found.lower < 1e-9
    with pytest.raises(wg.WickgraphError, match=r"Ising|ising"):
        side.bound(side.Dimer(K5), np.ones(10))


@pytest.mark.parametrize("count", [-5, 2.5])
def test_bound_refuses_a_count_that_is_none(side, count):
    with pytest.raises(wg.WickgraphError, match="count"):
        side.bound(K5, 0.1, count=count)


def test_approximate_takes_tables_with_their_edge_tables(side):
    """On a ring, Z is the trace of a product of matrices."""
    vertex, edge = np.array([[2.0, 1], [1, 3]]), np.array([[1.0, 0.5], [0.5, 2]])
    found = side.approximate(side.Tables(TRIANGLE, [edge] * 3), np.tile(vertex.ravel(), 3))
    assert found.log_z == pytest.approx(np.log(np.trace(np.linalg.matrix_power(vertex @ edge, 3))), abs=1e-9)
    with pytest.raises(wg.WickgraphError):
        side.approximate(side.Tables(TRIANGLE, alphabet=3), np.ones(27))


def test_samples_in_another_type(side):
    spins = side.sample(side.Ising(TRIANGLE), 0.3, 300, seed=1, dtype=float)
    assert (spins == side.sample(side.Ising(TRIANGLE), 0.3, 300, seed=1)).all()
    assert np.diag(spins.T @ spins).tolist() == [300] * 3
    assert side.sample(side.Dimer([(0, 1)]), dtype=bool).dtype == bool
    for dtype in (bool, np.uint8, str, "no type", None):
        with pytest.raises(wg.WickgraphError, match="dtype"):
            side.sample(side.Ising(TRIANGLE), 0.3, dtype=dtype)
