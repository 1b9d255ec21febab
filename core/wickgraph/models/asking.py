"""What a caller can ask of a model, and how accurately."""

import math
from collections.abc import Collection, Iterable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from wickgraph.accuracy.rows import Rows
from wickgraph.accuracy.settled import DEFAULT_TOLERANCE, GRADIENT_TOLERANCE, Demand
from wickgraph.inputs.numbers import as_untraced_array
from wickgraph.routes.choice import PFAFFIAN
from wickgraph.runtime.arrays import Ints, enumerate_runs
from wickgraph.runtime.budget import require_memory
from wickgraph.runtime.errors import WickgraphError, brief
from wickgraph.topology.graph import Graph, vertex_numbers

ALWAYS = ("log_z", "sign", "error", "precision")
OUTPUTS = (*ALWAYS, "grad", "grad_z", "exact", "hvp", "marginals", "correlations", "twisted")
ARGUMENTS = ("beta", "fields", "given")
OPERATIONS = (
    *("distribution", "sample", "ground_state", "fit", "density_of_states"),
    *("thermodynamics", "bound", "approximate", "approximate_log_z"),
)
COMMON = frozenset([*ALWAYS, "grad", "grad_z", "exact", "hvp"])
"""What any reduction gives."""
OF_STATES = frozenset(["marginals", "given", "distribution", "sample", "ground_state", "fit"])
"""What any model gives whose terms are states."""


@dataclass(frozen=True)
class Accuracy:
    tolerance: float = DEFAULT_TOLERANCE
    atol: float = 0.0

    def __post_init__(self) -> None:
        if not (isinstance(self.tolerance, int | float) and 1e-15 <= self.tolerance <= 1):
            raise WickgraphError("invalid_tolerance", f"tolerance: got {brief(self.tolerance)}. Give 1e-15 to 1.")
        if not (isinstance(self.atol, int | float) and 0 <= self.atol < math.inf):
            raise WickgraphError(
                "invalid_tolerance", f"atol: got {brief(self.atol)}. Give a finite number of 0 or more."
            )

    def allowed_error(self, value: float) -> float:
        return max(self.tolerance * max(1, abs(value)), self.atol)

    def gradient_scale(self, rows: Rows) -> float:
        """Give the size below which a gradient needs only the absolute accuracy `atol`."""
        return self.atol and min(self.atol / GRADIENT_TOLERANCE / float(np.abs(rows.betas).max(initial=1)), 1e300)

    def demand(self, asked: Collection[str], rows: Rows, width: int | None) -> Demand:
        """dZ / d weights is the gradient times Z, so neither a wide tolerance nor `atol` would be harmless to it."""
        if "grad_z" in asked:
            return Demand(min(self.tolerance, DEFAULT_TOLERANCE), True, "exact" in asked, width, slopes_at_zero=True)
        return Demand(
            self.tolerance, "grad" in asked, "exact" in asked, width, gradient_scale=self.gradient_scale(rows)
        )


USUAL = Accuracy()


class Question(NamedTuple):
    """What decides the shape of a computation, beside the graph. The numbers come as `Rows`.

    An Ising row has its couplings, and then a field for each of `field_spins`.
    """

    method: str = PFAFFIAN
    field_spins: tuple[int, ...] = ()
    has_evidence: bool = False
    accuracy: Accuracy = USUAL

    @property
    def is_plain(self) -> bool:
        """Whether the model's own reduction answers it."""
        return self.method == PFAFFIAN and not (self.field_spins or self.has_evidence)


class Asking(NamedTuple):
    """What is wanted from `evaluate`. The vectors of "hvp" are the rows' directions."""

    outputs: frozenset[str]
    products: Ints | None = None  # for "correlations", as `read_products` gives them


def read_products(graph: Graph, pairs: Any) -> Ints:
    """Read [product, even number]. The vertex count stands for a spin that is always 1, and fills a product up."""
    if isinstance(pairs, str) and pairs == "all":
        require_memory(100 * graph.vertex_count**2, "The whole correlation matrix")
        return np.indices((graph.vertex_count,) * 2).reshape(2, -1).T
    if isinstance(pairs, str) or not isinstance(pairs, Iterable):
        raise WickgraphError("invalid_pairs", 'pairs: give a list of pairs of vertex labels, or "all".')
    listed = as_untraced_array(pairs, "pairs").tolist() if hasattr(pairs, "tolist") else list(pairs)
    for number, pair in enumerate(listed):
        if not isinstance(pair, list | tuple):
            raise WickgraphError("invalid_pairs", f"pairs[{number}] is not a list of spins. Give vertex labels.")
    lengths = np.array(list(map(len, listed)), np.int64)
    width = (int(lengths.max(initial=2)) + 1) // 2 * 2
    require_memory(32 * len(listed) * width, "These products of spins")
    products = np.full((len(listed), width), graph.vertex_count)
    products[enumerate_runs(lengths)] = vertex_numbers(graph, [label for pair in listed for label in pair], "pairs")
    return products


def single_values(count: int) -> Ints:
    """Give the products that each have one of so many spins or edges."""
    return np.stack([np.arange(count), np.full(count, count)], axis=1)
