import asyncio

import httpx
import kserve
import numpy as np
import pytest
import tritonclient.http as triton
from tritonclient.utils import InferenceServerException, np_to_triton_dtype

import references as ref
import wickgraph as wg
from graphs import grid

SQUARE = np.array([[0, 1], [1, 2], [2, 3], [3, 0]])


@pytest.mark.parametrize("binary", [True, False])
def test_the_real_triton_client(server, binary):
    client, graph = triton.InferenceServerClient(server.url.removeprefix("http://")), grid(3)
    couplings = np.random.default_rng(0).normal(size=(2, 12))

    def tensor(name, array, datatype):
        return triton.InferInput(name, list(array.shape), datatype).set_data_from_numpy(array, binary)

    assert client.is_server_live() and client.is_server_ready() and client.is_model_ready("ising", "1")
    assert "binary_tensor_data" in client.get_server_metadata()["extensions"]
    assert client.get_model_metadata("dimer")["inputs"][0]["name"] == "edges"
    edges, weights = tensor("edges", graph.edge_indices, "INT64"), tensor("weights", couplings, "FP64")
    result = client.infer("ising", [edges, weights], request_id="7")
    np.testing.assert_allclose(result.as_numpy("log_z"), [ref.ising_log_z(graph, row) for row in couplings])
    assert result.get_response()["id"] == "7"
    result = client.infer(
        "ising", [weights], outputs=[triton.InferRequestedOutput("grad", binary)], parameters={"graph_id": graph.id}
    )
    np.testing.assert_allclose(result.as_numpy("grad"), wg.Ising(graph).evaluate(couplings, ["grad"]).grad)
    counted = client.infer(
        "dimer",
        [tensor("edges", grid(4).edge_indices, "INT64")],
        outputs=[triton.InferRequestedOutput("exact", binary)],
    )
    assert int(counted.as_numpy("exact")[0]) == 36
    with pytest.raises(InferenceServerException, match="expected 12 numbers, got 5"):
        client.infer("ising", [edges, tensor("weights", np.ones((1, 5)), "FP64")])


def infer_with_triton(server, binary, weights, outputs=("log_z",), **options):
    inputs = [
        triton.InferInput(name, list(array.shape), np_to_triton_dtype(array.dtype)).set_data_from_numpy(array, binary)
        for name, array in {"edges": SQUARE.astype(np.uint8), "weights": weights}.items()
    ]
    wanted = [triton.InferRequestedOutput(name, binary) for name in outputs]
    client = triton.InferenceServerClient(server.url.removeprefix("http://"))
    return client.infer("dimer", inputs, outputs=wanted, **options)


@pytest.mark.parametrize("binary", [True, False])
def test_every_datatype_and_minus_infinity(server, binary):
    rows = np.array([[1, 1, 1, 1], [1, 1, 0, 0]])
    for weights in [*(rows.astype(kind) for kind in "?bhilBHILefd"), rows.astype(str).astype(object)]:
        log_z = infer_with_triton(server, binary, weights, timeout=60_000_000, priority=2).as_numpy("log_z")
        np.testing.assert_allclose(log_z, [np.log(2), -np.inf])


def test_outputs_that_do_not_exist_and_a_timeout(server):
    for outputs in (["grad_imag"], ["phase"], ["hvp"], ["nothing"]):
        with pytest.raises(InferenceServerException, match=outputs[0]):
            infer_with_triton(server, True, np.ones((1, 4)), outputs)
    with pytest.raises(InferenceServerException, match="time limit"):
        infer_with_triton(server, True, np.ones((1, 4)), timeout=1)


@pytest.mark.parametrize("binary", [True, False])
def test_the_real_kserve_client(server, binary):
    async def infer(weights):
        inputs = [
            kserve.InferInput("edges", [4, 2], "INT64"),
            kserve.InferInput("weights", list(weights.shape), "FP64"),
        ]
        for tensor, array in zip(inputs, (SQUARE, weights), strict=True):
            tensor.set_data_from_numpy(array, binary)
        async with kserve.InferenceRESTClient(kserve.RESTConfig(protocol="v2")) as client:
            assert await client.is_server_ready(server.url) and await client.is_model_ready(server.url, "dimer")
            request = kserve.InferRequest("dimer", inputs, parameters={"binary_data_output": binary})
            return await client.infer(server.url, request, "dimer")

    reply = asyncio.run(infer(np.array([[1.0, 1, 1, 1], [1, 1, 0, 0]])))
    np.testing.assert_allclose(reply.get_output_by_name("log_z").as_numpy(), [np.log(2), -np.inf])
    with pytest.raises(httpx.HTTPStatusError, match="expected 4 numbers, got 3"):
        asyncio.run(infer(np.ones((1, 3))))
