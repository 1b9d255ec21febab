"""What a reader returns."""

from dataclasses import dataclass, field
from typing import Any, Literal

from wickgraph.runtime.errors import WickgraphError
from wickgraph.topology.graph import Graph

AS_WRITTEN = "weights as written: the Ising weight is exp(+beta sum J s s')"


@dataclass(frozen=True)
class Instance:
    """A file's model in this library's convention, as `read` returns it.

    Attributes:
        graph: The graph.
        format: The name of the file's format.
        weights: One row, or None if the file has none.
        fields: One for each vertex, or None. For a Potts model each is a list, by state.
        log_offset: The file's own ln Z is the library's plus beta times this.
        convention: How the file's numbers became weights.
        notes: Whatever was read in a way that could surprise.
        model: "tables" if the weights are a row of `Tables`, and "potts" if they are one of
            `Potts(graph, states, tables=True)`. It is None for couplings.
        states: Of a Potts model.
    """

    graph: Graph
    format: str
    weights: list[Any] | None = None
    fields: list[Any] | None = None
    log_offset: float = 0.0
    convention: str = AS_WRITTEN
    notes: list[str] = field(default_factory=list)
    model: str | None = None
    states: int | None = None


@dataclass(frozen=True)
class Options:
    both_directions: Literal["add", "keep-one"] | None = None
    header: bool | None = None
    loops_are_fields: bool = True
    format: str | None = None  # if the caller has said which
    weight_attribute: str | None = None
    evidence: str | None = None  # the text of a UAI evidence file
    evidence_place: str = "evidence"  # what its errors call it


def bad_file(place: int | str, message: str, code: str = "invalid_file") -> WickgraphError:
    return WickgraphError(code, f"line {place}: {message}" if isinstance(place, int) else f"{place}: {message}")


def two_readings(place: int | str, doubt: str, way_out: str) -> WickgraphError:
    return bad_file(place, f"{doubt}. Say which with {way_out}.", "ambiguous_file")
