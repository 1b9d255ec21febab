"""The cheapest exact way to a model's Z, by predicted time."""

import math
import time
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from functools import partial
from typing import Generic, NamedTuple, TypeVar

import numpy as np

from wickgraph.accuracy.ladder import ROW_SECONDS
from wickgraph.accuracy.reduction import Reduction
from wickgraph.accuracy.route import DirectSum, Route
from wickgraph.combinatorics.contraction_order import HOPELESS_SECONDS
from wickgraph.combinatorics.genus_bounds import needs_more_handles
from wickgraph.combinatorics.handles import surface_embedding
from wickgraph.combinatorics.small_cuts import Bag, bags_at_small_cuts
from wickgraph.kernel.backends import sweep_seconds
from wickgraph.routes.contraction import Contraction
from wickgraph.routes.factors import Factors
from wickgraph.routes.mps.route import MatrixProducts
from wickgraph.runtime import budget
from wickgraph.runtime.arrays import Ints, digest_of, distinct_pairs
from wickgraph.runtime.cache import topologies
from wickgraph.runtime.errors import LimitError, NotPlanarError, WickgraphError, brief
from wickgraph.topology.embedding import Embedding
from wickgraph.topology.graph import Graph, embedding_of
from wickgraph.topology.planarity import find_embedding, plane_embedding

PFAFFIAN, MPS = "pfaffian", "mps"
CONTRACTION = "contraction"  # which only the library's own questions ask for by name
METHODS = (PFAFFIAN, "auto", MPS)
_NEARLY_ALL = 0.99
_SECONDS_BESIDE_MPS = 5e-4  # for each edge: about what a bond of 96 takes
_CUTS_SECONDS, _HANDLES_SECONDS = 2e-4, 2e-3  # what each search takes for an edge


ReductionT = TypeVar("ReductionT", bound=Reduction, covariant=True)
PfaffianT = TypeVar("PfaffianT", bound=Reduction)


class Way(NamedTuple, Generic[ReductionT]):
    """A route with its name and its predicted cost."""

    method: str
    route: Route
    seconds: float = 0
    bytes: float = 0
    pfaffian: ReductionT | None = None  # the route again, if it is the model's own reduction


def by_pfaffians(method: str, route: PfaffianT, edge_count: int = 0, count: float = 0) -> Way[PfaffianT]:
    return Way(method, route, count and 3 * count * sweep_seconds(edge_count + 100, 0), pfaffian=route)


class Family(ABC, Generic[ReductionT]):
    """A model without its graph. Families that are equal must give the same sums, for they are keys of the cache."""

    largest_cut = 0  # at which its graphs can be split
    estimator: str | None = None  # the operation that still gives some answer where no exact way is cheap enough

    @abstractmethod
    def factors(self, vertex_count: int, edges: Ints) -> Factors: ...

    def on_surface(self, embedding: Embedding) -> ReductionT | None:
        return None

    def suits_mps(self, vertex_count: int, edges: Ints) -> bool:
        """Say whether a refusal may advise that method."""
        return False

    def across_cuts(self, edges: Ints, bags: list[Bag]) -> "CutSum":
        raise NotImplementedError


class CutSum(DirectSum):
    seconds: float  # for a row


def checked_method(method: str) -> str:
    if method not in METHODS:
        raise WickgraphError("invalid_method", f'method: got {brief(method)}. Give "{PFAFFIAN}", "auto" or "{MPS}".')
    return str(method)


def _on_surface(
    family: Family[ReductionT], embedding: Embedding | None, method: str, rows: int
) -> list[Way[ReductionT]]:
    if embedding is None or (reduction := family.on_surface(embedding)) is None:
        return []
    return [by_pfaffians(method, reduction, len(embedding.edges), rows * 4.0**embedding.genus)]


def by_contraction(
    family: Family[ReductionT], vertex_count: int, edges: Ints, rows: int, gradient: bool
) -> Way[ReductionT]:
    key = "contraction", family, digest_of(str(vertex_count), edges)
    contraction = topologies.get(key, lambda: Contraction(family.factors(vertex_count, edges)))
    seconds = contraction.seconds(rows) * (3 if gradient else 1)
    return Way(CONTRACTION, contraction, seconds, 16 * contraction.numbers_held(gradient))


def contraction_within(
    seconds: float, family: Family[ReductionT], vertex_count: int, edges: Ints, rows: int = 1
) -> Route | None:
    """Give the contraction if it takes less than so long with gradients, and a small part of the memory allowed."""
    way = by_contraction(family, vertex_count, edges, rows, True)
    return way.route if way.seconds < seconds and way.bytes <= budget.current().memory_bytes / 4 else None


def by_matrix_products(family: Family[ReductionT], vertex_count: int, edges: Ints) -> Way[ReductionT]:
    key = MPS, family, digest_of(str(vertex_count), edges)
    exact = partial(contraction_within, _SECONDS_BESIDE_MPS * len(edges), family, vertex_count, edges)
    return Way(MPS, topologies.get(key, lambda: MatrixProducts(family.factors(vertex_count, edges), exact)))


def _by_small_cuts(family: Family[ReductionT], edges: Ints, bags: list[Bag], rows: int) -> list[Way[ReductionT]]:
    try:
        pieces = family.across_cuts(edges, bags) if len(bags) > 1 else None
    except LimitError as error:
        if error.code != "cost_limit":
            raise
        return []
    return [] if pieces is None else [Way("small_cuts", pieces, rows * pieces.seconds)]


def _only_trims(bags: list[Bag], vertex_count: int, edges: Ints) -> bool:
    """Whether one piece is nearly the whole graph, and so no narrower, and is still far from any small surface."""
    if not bags or max(len(bag.vertices) for bag in bags) < _NEARLY_ALL * vertex_count:
        return False
    links = distinct_pairs(edges[edges[:, 0] != edges[:, 1]])[0]
    return needs_more_handles(vertex_count, links, budget.current().max_genus + 2 * len(bags))


def is_plane(vertex_count: int, edges: Ints) -> bool:
    return plane_embedding(vertex_count, edges) is not None


def cheapest_allowed(
    ways: list[Way[ReductionT]], rows: int, estimator: str | None = None, suits_mps: Callable[[], bool] = bool
) -> Way[ReductionT]:
    """`estimator` names an operation that a refusal may advise. `suits_mps` is asked only for a refusal."""
    limits = budget.current()
    seconds = ROW_SECONDS * rows if limits.deadline == math.inf else limits.deadline - time.monotonic()
    if allowed := [way for way in ways if way.seconds <= seconds and way.bytes <= limits.memory_bytes]:
        return min(allowed, key=lambda way: way.seconds)
    budget.checkpoint()
    best = min(ways, key=lambda way: way.seconds)
    cost = f"about {best.seconds:.2g} s" + f" and {best.bytes / 2**30:.2g} GiB" * (best.bytes > 0)
    cost = cost if best.seconds < HOPELESS_SECONDS else f"more than {HOPELESS_SECONDS:.0e} s"
    other_way = f"use `{estimator}`" if estimator else "take a smaller graph"
    if suits_mps():
        other_way = f'use method="{MPS}" (--method {MPS}), which checks its error' + f", or {other_way}" * bool(
            estimator
        )
    raise LimitError(
        "cost_limit",
        f"No exact method fits the limits of {seconds:.3g} s and {limits.memory_bytes / 2**30:.3g} GiB. The "
        f"cheapest that was found is {best.method}, at {cost}. Raise the limits, or {other_way}.",
        predicted_seconds=best.seconds,
        predicted_bytes=float(best.bytes),
    )


@contextmanager
def explaining_cost(reason: str) -> Iterator[None]:
    """Begin a refusal for its cost with the reason why no Pfaffian would do."""
    try:
        yield
    except LimitError as error:
        if error.code != "cost_limit":
            raise
        raise LimitError(error.code, f"{reason}{error}", **error.details) from None


def known_embedding(graph: Graph) -> Embedding | None:
    with suppress(NotPlanarError), budget.changed(max_genus=graph.edge_count):
        return embedding_of(graph)
    return None


def choose(
    family: Family[ReductionT],
    vertex_count: int,
    edges: Ints,
    embedding: Embedding | None,
    rows: int = 1,
    gradient: bool = False,
    may_split: bool = True,
    known: Sequence[Way[ReductionT]] = (),
) -> Way[ReductionT]:
    """The searches for cuts and for handles take time too, so they run only if they could save more than that."""
    most_handles = budget.current().max_genus
    embedding = embedding if embedding is not None and embedding.genus <= most_handles else None
    ways = _on_surface(family, embedding, PFAFFIAN, rows)
    if ways and embedding is not None and embedding.genus <= 1:
        return ways[0]
    ways += [*known, by_contraction(family, vertex_count, edges, rows, gradient)]

    def is_worth(search_seconds: float) -> bool:
        fitting = [way.seconds for way in ways if way.bytes <= budget.current().memory_bytes]
        return min(fitting, default=math.inf) > search_seconds * len(edges)

    bags: list[Bag] = []
    if may_split and family.largest_cut and is_worth(_CUTS_SECONDS):
        key = "bags", family.largest_cut, digest_of(str(vertex_count), edges)
        bags = topologies.get(key, lambda: bags_at_small_cuts(vertex_count, edges, family.largest_cut))
    if all(bag.is_solvable for bag in bags):
        ways, bags = ways + _by_small_cuts(family, edges, bags, rows), []
    if (embedding is None or embedding.genus > 1) and is_worth(_HANDLES_SECONDS):
        ways += _on_surface(family, surface_embedding(vertex_count, edges, most_handles), "handles", rows)
    if is_worth(_HANDLES_SECONDS) and not _only_trims(bags, vertex_count, edges):  # pieces search too
        ways += _by_small_cuts(family, edges, bags, rows)
    return cheapest_allowed(ways, rows, family.estimator, partial(family.suits_mps, vertex_count, edges))


def for_piece(family: Family[ReductionT], vertex_count: int, edges: Ints) -> Way[ReductionT]:
    edges = np.asarray(edges, np.int64).reshape(-1, 2)
    embedding = topologies.get(digest_of(str(vertex_count), edges), lambda: find_embedding(vertex_count, edges))
    return choose(family, vertex_count, edges, embedding, may_split=False)
