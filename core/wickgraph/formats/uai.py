"""UAI models whose factors have at most two variables, and their evidence.

Binary variables become spins, with state 0 as +1. With more states, the model is a Potts model with tables.
"""

import math
from collections import Counter, defaultdict
from collections.abc import Hashable
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from wickgraph.formats.instance import Instance, Options, bad_file
from wickgraph.formats.quadratic import Exponent
from wickgraph.formats.text import Table, content_lines
from wickgraph.inputs.states import MOST_VALUES
from wickgraph.runtime.arrays import Array
from wickgraph.runtime.budget import checkpoint, require_memory
from wickgraph.runtime.errors import WickgraphError, brief
from wickgraph.topology.graph import Graph
from wickgraph.topology.sources import EdgeSource

_CONVENTION = "UAI: the weight is the product of the factors, to the power beta; state 0 is spin +1"
_OF_TABLES = "UAI: the weight is the product of the factors, as a row of wickgraph.Tables"
_OF_POTTS = "UAI: the weight is the product of the factors, to the power beta, as wickgraph.Potts with tables"


class _Words:
    """The format is a stream of words, and line ends mean nothing."""

    def __init__(self, text: str, skipped: int = 0) -> None:
        self.words = [(line, word) for line, content in content_lines(text) for word in content.split()][skipped:][::-1]
        self.table = Table([], any("," in word for _, word in self.words))
        self.line = 1

    def number(self, what: str) -> Any:
        if not self.words:
            raise bad_file(self.line, f"the file ends where {what} should follow. Check its counts.")
        self.line, word = self.words.pop()
        return self.table.number(self.line, word)

    def whole(self, what: str, allowed: range, remedy: str = "Check the counts before it.") -> int:
        value = self.number(what)
        if value != int(value) or int(value) not in allowed:
            span = f"{allowed.start}" if len(allowed) == 1 else f"{allowed.start} to {allowed.stop - 1}"
            raise bad_file(self.line, f"{what} is {brief(value)}, and must be {span}. {remedy}")
        return int(value)

    def entry(self) -> float:
        value = self.number("a table entry")
        if value < 0:
            raise bad_file(self.line, f"the table entry {value} is negative. Give entries of 0 or more.")
        return float(value)


class _Factor(NamedTuple):
    scope: list[int]
    table: Array  # with an axis for each variable

    def given(self, states: dict[int, int]) -> "_Factor":
        places = tuple(states.get(variable, slice(None)) for variable in self.scope)
        return _Factor([variable for variable in self.scope if variable not in states], np.asarray(self.table[places]))


def _read_factors(text: str) -> tuple[list[int], list[_Factor]]:
    """Also give each variable's number of states."""
    words = _Words(text, skipped=1)
    count = words.whole("the number of variables", range(len(words.words)))
    sizes = [words.whole("a variable's number of states", range(1, MOST_VALUES + 1)) for _ in range(count)]
    scopes, factors = [], []
    for _ in range(words.whole("the number of factors", range(len(words.words) + 1))):
        size = words.whole("a factor's number of variables", range(3), "Larger factors are no terms on edges.")
        scopes.append([words.whole("a variable", range(count)) for _ in range(size)])
    for scope in scopes:
        shape = [sizes[variable] for variable in scope]
        size = words.whole("a table's length", range(math.prod(shape), math.prod(shape) + 1))
        factors.append(_Factor(scope, np.reshape([words.entry() for _ in range(size)], shape)))
    if words.words:
        raise bad_file(
            words.words[-1][0], f"{len(words.words)} words follow the last table. Check the number of factors."
        )
    return sizes, factors


def _read_evidence(text: str, place: str, sizes: list[int]) -> dict[int, int]:
    """A number of variables, and a variable and its state for each. Older files first count such sets."""
    words, states, count = _Words(text), dict[int, int](), len(sizes)
    try:
        if len(words.words) > 1 and len(words.words) != 2 * (words.table.whole(words.words[-1][1]) or 0) + 1:
            words.whole("the number of sets of evidence", range(1, 2), "Give one set, and check its counts.")
        for _ in range(words.whole("the number of observed variables", range(count + 1))):
            variable = words.whole("a variable", range(count))
            state = words.whole("a state", range(sizes[variable]))
            if states.setdefault(variable, state) != state:
                raise bad_file(words.line, f"variable {variable} is given two states. Keep one.")
        if words.words:
            raise bad_file(words.words[-1][0], f"{len(words.words)} words follow the last state. Check the count.")
    except WickgraphError as error:
        raise bad_file(place, str(error)) from None
    return states


def _forced_states(factors: list[_Factor]) -> dict[int, int]:
    """Unit propagation: the states that zeros leave no choice about."""
    states, touching, waiting = dict[int, int](), defaultdict(list), [each for each in factors if not each.table.all()]
    for factor in waiting:
        for variable in factor.scope:
            touching[variable].append(factor)
    while waiting:
        checkpoint()
        scope, table = waiting.pop().given(states)
        for axis, variable in enumerate(scope):
            is_allowed = [half.any() for half in np.moveaxis(table, axis, 0)]
            if variable not in states and sum(is_allowed) == 1:
                states[variable] = is_allowed.index(True)
                waiting += touching[variable]
    return states


def _as_spins(variables: list[int], factors: list[_Factor], notes: list[str]) -> Instance:
    exponent = Exponent(list(variables))
    for scope, table in factors:
        terms = [math.log(entry) / table.size for entry in table.flat]
        exponent.constants += terms
        for place, variable in enumerate(reversed(scope)):
            exponent.field_terms[variable] += [
                -term if state >> place & 1 else term for state, term in enumerate(terms)
            ]
        if len(scope) == 2:
            exponent.add_coupling(scope[0], scope[1], terms[0] - terms[1] - terms[2] + terms[3])
    return exponent.instance("UAI", _CONVENTION, notes)


def _as_tables(variables: list[int], factors: list[_Factor], notes: list[str]) -> Instance:
    """The factor graph. A variable is a chain of vertices that copy its state, so that none has a large table."""
    vertices: list[Hashable] = [f"factor {number}" for number in range(len(factors))]
    edges: list[tuple[Hashable, Hashable]] = []
    copies: dict[int, list[Hashable]] = {variable: [] for variable in variables}
    for name, (scope, _) in zip(vertices, factors, strict=True):
        for variable in scope:
            chain = copies[variable]
            chain.append(f"{variable} copy {len(chain)}" if chain else variable)
            edges += [(name, chain[-1]), *pairwise(chain[-2:])]
    weights, degrees = (
        [entry for _, table in factors for entry in table.ravel().tolist()],
        Counter(end for edge in edges for end in edge),
    )
    for variable, chain in copies.items():
        for copy in chain or [variable]:
            vertices.append(copy)
            weights += [1.0, *[0.0] * (2 ** degrees[copy] - 2), 1.0] if chain else [2.0]
    notes.append("Its factors have zeros, so it is no Ising model. It was read as tables on its factor graph.")
    return Instance(Graph(EdgeSource(edges), vertices), "UAI", weights, None, 0.0, _OF_TABLES, notes, "tables")


@np.errstate(divide="ignore")
def _as_potts(sizes: dict[int, int], factors: list[_Factor], notes: list[str]) -> Instance:
    """A variable with fewer states than the most has the others forbidden."""
    states = max(sizes.values())
    pairs = [factor for factor in factors if len(factor.scope) == 2]
    require_memory(64 * states * (states * len(pairs) + len(sizes)), "These tables, each as large as the largest")
    fields = {variable: np.where(np.arange(states) < size, 0.0, -np.inf) for variable, size in sizes.items()}
    tables = np.zeros((len(pairs), states, states))
    for padded, (_, table) in zip(tables, pairs, strict=True):
        padded[: table.shape[0], : table.shape[1]] = np.log(table)
    for scope, table in factors:
        if len(scope) == 1:
            fields[scope[0]][: len(table)] += np.log(table)
    offset = math.fsum(np.log(table).item() for scope, table in factors if not scope)
    if offset == -math.inf:  # no state is possible
        fields[next(iter(sizes))][:], offset = -np.inf, 0.0
    if min(sizes.values()) < states:
        notes.append(f"Its variables have up to {states} states. A field of -inf forbids those that one lacks.")
    graph = Graph(EdgeSource([tuple(scope) for scope, _ in pairs]), list(sizes))
    by_vertex = [each.tolist() for each in fields.values()]
    return Instance(graph, "UAI", tables.ravel().tolist(), by_vertex, offset, _OF_POTTS, notes, "potts", states)


def read_uai(text: str, options: Options, notes: list[str]) -> list[Instance]:
    sizes, factors = _read_factors(text)
    observed = {} if options.evidence is None else _read_evidence(options.evidence, options.evidence_place, sizes)
    single = {variable: 0 for variable, size in enumerate(sizes) if size == 1 and variable not in observed}
    fixed = observed | single
    factors = [factor.given(fixed) for factor in factors]
    forced = _forced_states(factors)
    factors = [factor.given(forced) for factor in factors]
    causes = {"The evidence fixes": observed, "Zeros in the factors fix": forced, "Having only one fixes": single}
    for cause, states in causes.items():
        if states:
            notes.append(f"{cause} these variables' states, so they are not in the graph: {brief(states, 200)}.")
    variables = [variable for variable in range(len(sizes)) if variable not in fixed and variable not in forced]
    if any(sizes[variable] > 2 for variable in variables):
        return [_as_potts({variable: sizes[variable] for variable in variables}, factors, notes)]
    return [(_as_spins if all(factor.table.all() for factor in factors) else _as_tables)(variables, factors, notes)]
