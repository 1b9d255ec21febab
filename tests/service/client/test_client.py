from fractions import Fraction

import jax
import networkx as nx
import numpy as np
import pytest

import references as ref
import wickgraph as wg
from wickgraph_service.client import Client

pytestmark = pytest.mark.quick


def test_the_client_mirrors_the_library(server, x64):
    shape, couplings = nx.grid_2d_graph(3, 2), np.random.default_rng(1).normal(size=7)
    torus = wg.Graph.lattice("square", (3, 3), True)
    with Client(server.url) as client:

        def calls(side):
            ising, dimers = side.Ising(shape), side.Dimer(shape)
            full = ising.evaluate(
                couplings, ["grad", "hvp", "correlations"], beta=[1, 2], vectors=couplings, pairs=[((0, 0), (2, 1))]
            )
            turned = dimers.evaluate(couplings * 1j + 1, ["grad"])
            return [
                *(full.log_z, full.grad, full.hvp, full.correlations, turned.sign, turned.grad),
                side.sample(ising, couplings, 5, seed=3, beta=0.5),
                side.ground_state(ising, couplings).energy,
                side.ground_state(side.Ising(torus), np.arange(18) - 9, twisted=True).twisted_states,
                side.thermodynamics(ising, couplings, beta=[1, 2]).specific_heat,
                side.fit(ising, moments=full.grad[0]).weights,
                side.density_of_states(ising, [Fraction(1, 3)] * 6 + [1]).counts,
                ising.evaluate(couplings, ["correlations"], pairs="all").correlations,
                side.bound(shape, couplings).lower,
                side.Ising(nx.complete_graph(5)).evaluate(0.3, ["grad"], fields=0.1, method="auto").grad,
                side.Tables([(0, 1)], alphabet=3).evaluate([1, 2, 3, 4, 5, 6]).log_z,
                side.approximate(shape, np.arange(1.0, 33)).log_z,
                side.approximate(shape, np.arange(1.0, 33), corrections=False).gauge,
                jax.grad(ising.log_z)(couplings),
            ]

        for remote, local in zip(calls(client), calls(wg), strict=True):
            np.testing.assert_allclose(remote, local, atol=1e-7)
        model, rows = client.Ising(shape), np.stack([couplings, -2 * couplings])
        np.testing.assert_allclose(jax.jit(jax.vmap(jax.grad(model.log_z)))(rows), model.evaluate(rows, ["grad"]).grad)
        assert client.Dimer([(0, 1)]).evaluate([Fraction(10**30, 7)], ["exact"]).exact == [Fraction(10**30, 7)]
        assert server.delete(f"/v1/graphs/{model.__host__.graph_id}").status_code == 204
        assert model.evaluate(couplings).log_z[0] == pytest.approx(ref.ising_log_z(model.graph, couplings))
        assert client.Dimer(nx.complete_graph(6)).evaluate(method="auto").method == "contraction"
        with pytest.raises(wg.NotPlanarError):
            client.Ising(nx.complete_graph(5)).evaluate(np.ones(10))


def test_the_remote_decoder_mirrors_the_library(server):
    text, shots = "error(0.1) D0 L0\nerror(0.2) D0 D1\nerror(0.3) D1\nerror(0.1) D2 D3", np.eye(4, dtype=int)
    with Client(server.url) as client:
        remote, local = client.Decoder(text), wg.Decoder(text)
        np.testing.assert_allclose(remote.log_probabilities(shots), local.log_probabilities(shots))
        np.testing.assert_array_equal(remote.decode_batch(shots[:2]), local.decode_batch(shots[:2]))
        np.testing.assert_allclose(remote.fit(shots[:2]).probabilities, local.fit(shots[:2]).probabilities)
        assert client.Decoder.from_check_matrix([[1, 1]], [0.1, 0.2], [[0, 1]]).decode_batch([[1]]).tolist() == [[1]]
    assert server.post("/v1/decode", json={"dem": text, "shots": [[0, 0, 1, 0]]}).json()["code"] == "impossible_shot"
