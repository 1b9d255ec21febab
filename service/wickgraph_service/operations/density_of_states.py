"""The exact number of states at each energy."""

import flint
from pydantic import Field

import wickgraph as wg
from wickgraph.hosting import models_offering
from wickgraph_service.operations.models import ModelRequest, model_and_weights, seconds_of
from wickgraph_service.operations.operation import Caller, Cost, Operation
from wickgraph_service.wire.fields import TRIANGLE, Reply, example
from wickgraph_service.wire.json_text import Content


class DensityRequest(ModelRequest):
    model_config = example(model="ising", graph=TRIANGLE, weights=[1, -1, 2])
    only_models = models_offering("density_of_states")


class DensityReply(Reply):
    energies: list[float] = Field(description="Rising. Those that no state has are left out.")
    counts: list[str] = Field(description="Exact integers.")


def _cost(request: DensityRequest, graph: wg.Graph) -> Cost:
    """A sweep for each level and prime, at the least."""
    sweeps = (graph.edge_count / 8 if request.model == "ising" else 1) * (1 + graph.vertex_count / 100)
    return Cost(1, graph.edge_count, seconds_of(request, graph) * sweeps)


def _run(request: DensityRequest, graph: wg.Graph) -> Content:
    density = wg.density_of_states(*model_and_weights(request, graph), **request.present("fields", "given"))
    return {"energies": density.energies, "counts": [str(flint.fmpz(count)) for count in density.counts]}


def _result(reply: Content, _: Caller) -> wg.DensityOfStates:
    return wg.DensityOfStates(reply["energies"], [int(flint.fmpz(count)) for count in reply["counts"].tolist()])


OPERATION = Operation(
    "density-of-states",
    "The exact number of states at each energy",
    DensityRequest,
    DensityReply,
    _cost,
    _run,
    wg.density_of_states,
    _result,
)
