"""What a caller can ask of a model, and how accurately."""

import math
from collections.abc import Collection, Iterable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from wickgraph.accuracy.rows import Rows
from wickgraph.accuracy.settled import DEFAULT_TOLERANCE, GRADIENT_TOLERANCE, Demand
from wickgraph.inputs.labels import Axis
from wickgraph.inputs.numbers import as_untraced_array
from wickgraph.routes.choice import PFAFFIAN
from wickgraph.runtime.arrays import Ints, enumerate_runs
from wickgraph.runtime.budget import require_memory
from wickgraph.runtime.errors import WickgraphError, brief
from wickgraph.topology.graph import Graph, vertices_of

ALWAYS = ("log_z", "sign", "error", "precision")
OUTPUTS = (
    *(*ALWAYS, "grad", "grad_z", "exact", "hvp"),
    *("marginals", "correlations", "twisted", "monomers", "grad_edge_tables"),
)
ARGUMENTS = ("beta", "fields", "given")
OPERATIONS = (
    *("distribution", "sample", "ground_state", "fit", "density_of_states"),
    *("thermodynamics", "bound", "approximate", "approximate_log_z"),
)
COMMON = frozenset([*ALWAYS, "grad", "grad_z", "exact", "hvp"])
"""What any reduction gives."""
OF_STATES = frozenset(["marginals", "correlations", "given", "distribution", "sample", "ground_state", "fit"])
"""What any model gives whose terms are states."""


class _Unsaid(str):
    """A default that can be told from the same text from a caller."""


USUAL_METHOD: str = _Unsaid(PFAFFIAN)
"""The default of `method` in a function of any model. It stands for that model's own default."""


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

    @property
    def for_probabilities(self) -> Demand:
        """Give the demand on a gradient whose entries are probabilities."""
        return Demand(self.tolerance, True, gradient_tolerance=max(GRADIENT_TOLERANCE, self.atol), gradient_scale=1)

    def with_probabilities(self, rows: Rows) -> Demand:
        """Give the same where the caller also gets the gradient, which is beta times some of those."""
        atol = self.atol / float(np.abs(rows.betas).max(initial=1))
        return replace(self, atol=atol).for_probabilities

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
    def with_more_evidence(self) -> "Question":
        """The same for evidence of the library's own choosing, which may lie anywhere."""
        return self._replace(method="auto" if self.method == PFAFFIAN else self.method, has_evidence=True)

    @property
    def is_plain(self) -> bool:
        """Whether the model's own reduction answers it."""
        return self.method == PFAFFIAN and not (self.field_spins or self.has_evidence)


class Asking(NamedTuple):
    """What is wanted from `evaluate`. The vectors of "hvp" are the rows' directions."""

    outputs: frozenset[str]
    products: Ints | None = None  # for "correlations", as `read_products` gives them
    monomers: Ints | None = None  # the vertices of each entry, in the same form


def read_products(graph: Graph, pairs: Any) -> Ints:
    """Read products of spins."""
    return read_lists(vertices_of(graph), pairs, "pairs")


def read_lists(axis: Axis, lists: Any, name: str) -> Ints:
    """Read lists of vertices or edges as [list, even number]. Their count stands for none, and fills a list up."""
    if isinstance(lists, str) and lists == "all" and name == "pairs":
        require_memory(100 * axis.count**2, "The whole correlation matrix")
        return np.indices((axis.count,) * 2).reshape(2, -1).T
    code, items = f"invalid_{name}", "vertex labels" if axis.item == "vertex" else "edge indices"
    if isinstance(lists, str) or not isinstance(lists, Iterable):
        raise WickgraphError(code, f"{name}: give a list of pairs of {items}" + ', or "all"' * (name == "pairs") + ".")
    listed = as_untraced_array(lists, name).tolist() if hasattr(lists, "tolist") else list(lists)
    for number, own in enumerate(listed):
        if not isinstance(own, list | tuple):
            members = "spins" if axis.item == "vertex" and name == "pairs" else items
            raise WickgraphError(code, f"{name}[{number}] is not a list of {members}. Give {items}.")
    lengths = np.array(list(map(len, listed)), np.int64)
    width = (int(lengths.max(initial=2)) + 1) // 2 * 2
    require_memory(32 * len(listed) * width, f"These {name}")
    places = np.full((len(listed), width), axis.count)
    places[enumerate_runs(lengths)] = axis.places_of_each([label for own in listed for label in own], name)
    return places


def single_values(count: int) -> Ints:
    """Give the products that each have one of so many spins or edges."""
    return np.stack([np.arange(count), np.full(count, count)], axis=1)
