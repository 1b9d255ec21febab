"""Many small models at once. Their graphs lie side by side in one, which is set up and swept once.

Each is judged by its own twins. One that fails, and any that does not suit this way, climbs the ladder by itself.
"""

import math
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from wickgraph.accuracy.atoms import Reduced
from wickgraph.accuracy.reduction import Reduction
from wickgraph.accuracy.settled import DEFAULT_TOLERANCE, Demand
from wickgraph.accuracy.twin_rung import judged_by_twins
from wickgraph.accuracy.twins import TwinRun, measured
from wickgraph.inputs.types import FieldsLike, GivenLike, NumbersLike, WeightsLike
from wickgraph.kernel import backends
from wickgraph.kernel.network import Network
from wickgraph.kernel.places import on_host
from wickgraph.models.asking import USUAL_METHOD, Accuracy
from wickgraph.models.dimer.model import Dimer
from wickgraph.models.dimer.reduction import around_any_matching
from wickgraph.models.evaluation import evaluate
from wickgraph.models.ising.model import Ising
from wickgraph.models.ising.reductions import HighTemperature
from wickgraph.models.model import Model
from wickgraph.models.result import Result
from wickgraph.routes.choice import MPS, checked_method
from wickgraph.runtime import budget, workers
from wickgraph.runtime.arrays import Array, Ints, enumerate_runs, starts_of
from wickgraph.runtime.errors import WickgraphError
from wickgraph.runtime.isolation import isolated
from wickgraph.topology.embedding import Embedding, components
from wickgraph.topology.left_right import plane_angles

_OUTPUTS_TOGETHER = {"log_z", "sign", "error", "precision", "grad"}
_MOST_EDGES = 1000  # of one graph; a larger one needs a dissection of its own
_EDGES_TOGETHER = 1 << 15
_FEWEST_TOGETHER = 4
_LARGEST_EXPONENT = 30


class _Member(NamedTuple):
    number: int
    model: Ising | Dimer
    row: Array  # times beta
    beta: float


def _member(number: int, model: Model, weights: WeightsLike | None, beta: float) -> _Member | None:
    if not (type(model) in (Ising, Dimer) and isinstance(model, Ising | Dimer)):
        return None
    if not 0 < model.graph.edge_count <= _MOST_EDGES or (isinstance(model, Dimer) and model.graph.vertex_count % 2):
        return None
    floats, originals = model.__host__.solver.read(weights)
    if len(floats) != 1 or originals.dtype != float:
        return None
    row, is_exponent = floats[0] * beta, isinstance(model, Ising) or model.log_weights
    is_mild = np.abs(row).max() <= (_LARGEST_EXPONENT if is_exponent else math.exp(_LARGEST_EXPONENT))
    return _Member(number, model, row, beta) if is_mild else None


def _by_graph(values: Array, counts: Ints) -> Array:
    """[..., graph, edge] from [..., edge], filled up with zeros."""
    padded = np.zeros((*values.shape[:-1], len(counts), counts.max()))
    padded[..., *enumerate_runs(counts)] = values
    return padded


def _graph_of_edges(network: Network, counts: Ints) -> Ints:
    """For all the network's edges, of which the graphs' own come first."""
    plan = network.plan
    vertex_of_end = np.empty(2 * network.edge_count, np.int64)
    vertex_of_end[plan.slot_end[: plan.starts[plan.vertex_count]]] = enumerate_runs(plan.sizes[: plan.vertex_count])[0]
    count, component = components(plan.vertex_count, vertex_of_end.reshape(-1, 2))
    graph_of_component = np.zeros(count, np.int64)
    graph_of_component[component[vertex_of_end[: 2 * counts.sum() : 2]]] = enumerate_runs(counts)[0]
    return np.asarray(graph_of_component[component[vertex_of_end[::2]]])


def _reduction_of(members: list[_Member]) -> Reduction | None:
    """None if one of them is not planar, or has no perfect matching."""
    model, starts = members[0].model, starts_of(np.array([each.model.graph.vertex_count for each in members])).tolist()
    edges = np.concatenate(
        [each.model.graph.edge_indices + start for each, start in zip(members, starts, strict=False)]
    )
    if (angles := plane_angles(edges)) is None:
        return None
    embedding = replace(Embedding.sorted_by(starts[-1], edges, angles), parts=np.zeros(edges.size, np.int64))
    if isinstance(model, Ising):
        return HighTemperature(embedding)
    return around_any_matching(embedding, model.log_weights)


class _Union(NamedTuple):
    """The members' weights as one row of the reduction of all their graphs together."""

    row: Array
    reduced: Reduced
    logs: Array  # [graph, term] of each graph's own prefactor
    chain_factors: Array  # [graph, 1]: the derivative of its part of the row by its own weights


def _union_of_spins(reduction: Reduction, members: list[_Member], edge_counts: Ints, vertex_counts: Ints) -> _Union:
    row = np.concatenate([each.row for each in members])[None]
    reduced = reduction.reduce(np, row)
    logs = np.c_[_by_graph(reduced.logs[0], edge_counts), vertex_counts * math.log(2)]
    return _Union(row, reduced, logs, np.array([[each.beta] for each in members]))


def _union_of_dimers(reduction: Reduction, members: list[_Member], edge_counts: Ints, vertex_counts: Ints) -> _Union:
    """Each graph's largest weight is brought near 1, so that the reduction takes little more out."""
    row, starts = np.concatenate([each.row for each in members]), starts_of(edge_counts)[:-1]
    if reduction.is_polynomial:
        exponents = np.round(np.maximum.reduceat(np.log2(np.abs(row) + 1e-300), starts))
        chain_factors, log_scales = np.exp2(-exponents), exponents * math.log(2)
        row = row * chain_factors.repeat(edge_counts)
    else:
        chain_factors, log_scales = (
            np.array([each.beta for each in members]),
            np.round(np.maximum.reduceat(row, starts)),
        )
        row = row - log_scales.repeat(edge_counts)
    reduced = reduction.reduce(np, row[None])
    log_of_a_vertex = log_scales / 2 + reduced.logs.sum() / vertex_counts.sum()
    return _Union(row[None], reduced, (vertex_counts * log_of_a_vertex)[:, None], chain_factors[:, None])


@np.errstate(all="ignore")
def _settle(demand: Demand, members: list[_Member]) -> dict[int, Result]:
    """The results of those that are good, by their numbers."""
    if len(members) < _FEWEST_TOGETHER:
        return {}
    reduction = _reduction_of(members)
    if reduction is None:
        half = len(members) // 2
        return _settle(demand, members[:half]) | _settle(demand, members[half:])
    edge_counts = np.array([len(each.row) for each in members])
    vertex_counts = np.array([each.model.graph.vertex_count for each in members])
    unite = _union_of_spins if isinstance(members[0].model, Ising) else _union_of_dimers
    union = unite(reduction, members, edge_counts, vertex_counts)
    graph_of_edges = _graph_of_edges(reduction.network, edge_counts)

    def run_of(places: Ints | None, seed: int) -> TwinRun:
        sweep = backends.sweep_groups(reduction.network, union.reduced.atoms[0], demand.gradient, seed, graph_of_edges)
        derivatives = None
        if demand.gradient:
            by_edge = reduction.pull_back(union.row, union.reduced, sweep.gradients[:, None], 1)[:, 0]
            derivatives = (_by_graph(by_edge, edge_counts) * union.chain_factors)[:, :, None]
        run = measured(np, Reduced(None, union.logs), sweep, derivatives, demand)
        return run if places is None else run.of_rows(places)

    settled, good = judged_by_twins(run_of, demand, 1, None)
    signs = np.rint(np.nan_to_num(settled.sign)).astype(np.int64)
    results = {}
    for place in np.flatnonzero(good).tolist():
        own, member = slice(place, place + 1), members[place]
        gradient = settled.derivatives[place, :, : len(member.row)] if demand.gradient else None
        results[member.number] = Result(settled.log_z[own], signs[own], settled.error[own], ["float64"], gradient)
    return results


def _groups(members: list[_Member]) -> Iterator[list[_Member]]:
    kinds: dict[bool | None, list[_Member]] = {}
    for member in members:
        kinds.setdefault(getattr(member.model, "log_weights", None), []).append(member)
    for own in kinds.values():
        count = -(-sum(len(each.row) for each in own) // _EDGES_TOGETHER)
        yield from (own[len(own) * part // count : len(own) * (part + 1) // count] for part in range(count))


@isolated
def settle_together(
    models: Sequence[Model],
    weights: Sequence[WeightsLike | None],
    betas: Sequence[float],
    asked: set[str],
    tolerance: float,
) -> dict[int, Result]:
    """The results of those that one sweep settles, by their places. Any fault is left for `evaluate` to name."""
    members, results = list[_Member](), dict[int, Result]()
    for number, arguments in enumerate(zip(models, weights, betas, strict=True) if asked <= _OUTPUTS_TOGETHER else ()):
        budget.checkpoint()
        with suppress(WickgraphError):
            members += filter(None, [_member(number, *arguments)])
    settle = partial(_settle, Demand(tolerance, "grad" in asked))
    with on_host(), budget.unless_memory_is_short():  # one at a time needs less
        for found in workers.share_out(settle, list(_groups(members)), workers.worker_count()):
            results |= found
    return results


def named_fault(error: WickgraphError, number: int) -> WickgraphError:
    return type(error)(error.code, f"models[{number}]: {error}", **error.details | {"model": number})


def arguments_for_each(count: int, **lists: Any) -> list[dict[str, Any]]:
    """Give each model its entry of each list. Lists and entries that are None are left out."""
    arguments: list[dict[str, Any]] = [{} for _ in range(count)]
    for name, values in lists.items():
        is_list = isinstance(values, Iterable) and not isinstance(values, Mapping | str)
        listed = [None] * count if values is None else list(values) if is_list else [values]
        if len(listed) != count:
            message = f"{name}: expected {count} entries, got {len(listed)}. Give a list with one for each model."
            raise WickgraphError("wrong_weight_count", message, expected=count, got=len(listed))
        for own, value in zip(arguments, listed, strict=True):
            own |= {} if value is None else {name: value}
    return arguments


def _plain_beta(arguments: dict[str, Any]) -> float:
    """Give NaN, which no shared sweep takes, unless a model has at most its weights and one real beta."""
    beta = arguments.get("beta", 1.0)
    is_plain = arguments.keys() <= {"weights", "beta"} and isinstance(beta, float | int)
    return float(beta) if is_plain and abs(beta) < 2**53 else math.nan


@isolated
def evaluate_many(
    models: Iterable[Model],
    weights: Iterable[WeightsLike | None] | None = None,
    outputs: Iterable[str] = ("log_z",),
    *,
    tolerance: float = DEFAULT_TOLERANCE,
    fields: Iterable[FieldsLike | None] | None = None,
    beta: Iterable[NumbersLike | None] | None = None,
    given: Iterable[GivenLike | None] | None = None,
    method: str = USUAL_METHOD,
) -> list[Result]:
    """Evaluate many models, each on its own graph. Small Ising and dimer models share their set-up and their sweep.

    Args:
        models: The models, of any kinds.
        weights: For each model, what its `evaluate` takes. Dimers need none.
        outputs, tolerance, method: As in `Model.evaluate`.
        fields, beta, given: Each is a list with an entry for each model, as its `evaluate` takes it, or None.

    Returns:
        A result for each model. If one fails, the error names its place.

    >>> ladders = [wg.Dimer(wg.Graph.lattice("square", (2, length))) for length in range(1, 7)]
    >>> print(np.exp([result.log_z[0] for result in wg.evaluate_many(ladders)]))
    [ 1.  2.  3.  5.  8. 13.]
    """
    listed = list(models) if isinstance(models, Iterable) else [models]
    for number in (number for number, model in enumerate(listed) if not isinstance(model, Model)):
        raise WickgraphError("unsupported_model", f"models[{number}] is no model. Give wg.Ising(graph) or the like.")
    checked_method(method)
    accuracy = Accuracy(tolerance, 0)
    asked = {outputs} if isinstance(outputs, str) else set(outputs)
    arguments = arguments_for_each(len(listed), weights=weights, fields=fields, beta=beta, given=given)
    rows = [own.get("weights") for own in arguments]
    betas = [
        _plain_beta(own) if isinstance(model, Ising) or "beta" not in own else math.nan
        for model, own in zip(listed, arguments, strict=True)
    ]
    with budget.counting(len(listed)) as advance:
        results = {} if method == MPS else settle_together(listed, rows, betas, asked, accuracy.tolerance)
        for number, model in enumerate(listed):
            try:
                if number not in results:
                    options: dict[str, Any] = {"weights": None, "vectors": None, "method": method} | arguments[number]
                    results[number] = evaluate(model.__host__, outputs=asked, accuracy=accuracy, **options)
            except WickgraphError as error:
                raise named_fault(error, number) from None
            if advance:
                advance(1)
    return [results[number] for number in range(len(listed))]
