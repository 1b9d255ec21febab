"""The fields that all requests and replies share."""

import functools
from dataclasses import dataclass
from typing import TYPE_CHECKING, Annotated, Any, ClassVar, Literal, Self, TypeVar, get_args

import numpy as np
from pydantic import (
    BaseModel,
    BeforeValidator,
    ConfigDict,
    Discriminator,
    Field,
    SkipValidation,
    StrictInt,
    StrictStr,
    Tag,
    WrapValidator,
    model_validator,
)

import wickgraph as wg
from wickgraph.hosting import LATTICES, MODELS, EdgeSource

if TYPE_CHECKING:
    ModelName = str
    LatticeName = str
else:
    ModelName = Literal[tuple(MODELS)]
    LatticeName = Literal[LATTICES]
Label = Annotated[StrictInt, Field(ge=-(2**63), lt=2**63)] | StrictStr
Item = TypeVar("Item")
Listed = Annotated[list[Item], Field(fail_fast=True)]
"""A list that is checked only up to its first fault."""
Seconds = Annotated[float, Field(ge=0, allow_inf_nan=False)]
Count = Annotated[StrictInt, Field(ge=0, lt=2**63)]
Whole = Annotated[
    StrictInt, BeforeValidator(lambda value: int(value) if type(value) is float and value.is_integer() else value)
]

TRIANGLE = {"edges": [[0, 1], [1, 2], [2, 0]]}


@dataclass(frozen=True)
class AsTensor:
    """Marks a field that the inference protocol carries. With `by_row`, its first axis is the batch, if it has it."""

    shape: tuple[int, ...]
    datatype: str = "FP64"
    by_row: bool = True


@functools.cache
def tensor_fields(schema: type[BaseModel]) -> dict[str, AsTensor]:
    marks = ((name, mark) for name, field in schema.model_fields.items() for mark in field.metadata)
    return {name: mark for name, mark in marks if isinstance(mark, AsTensor)}


# The library reads arrays of numbers itself: it is faster, keeps long integers, and names the place of a fault.
Row = SkipValidation[list[float]]
Rows = Annotated[SkipValidation[list[float | str] | list[list[float | str]]] | None, AsTensor((-1, -1))]


def example(**fields: Any) -> ConfigDict:
    return ConfigDict(extra="forbid", json_schema_extra={"examples": [fields]})


def rows_in(values: object, depth: int) -> int:
    """How many rows a field has, if one row has this depth."""
    if isinstance(values, np.ndarray):
        return len(values) if values.ndim > depth else 1
    is_batch = isinstance(values, list) and len(values) > 0 and (depth == 0 or isinstance(values[0], list))
    return len(values) if isinstance(values, list) and is_batch else 1


def _or_array_of_pairs(edges: Any, validate: Any) -> Any:
    if not isinstance(edges, np.ndarray):
        return validate(edges)
    if edges.dtype.kind not in "iu" or edges.shape[1:] != (2,):
        raise ValueError("give pairs of integers or strings")
    return edges


class CellSpec(BaseModel):
    model_config = example(sites=[[0, 0]], bonds=[[0, 0, 0, 1], [0, 0, 1, 0]], axes=[[0, 1], [1, 0]])

    sites: Listed[tuple[float, float]] = Field(description="x and y of each.")
    bonds: Listed[tuple[Whole, Whole, Whole, Whole]] = Field(description="From, to, rows on, columns on.")
    axes: Listed[tuple[float, float]] = Field(description="The steps to the next row and the next column.")


def _by_name_or_inline(value: Any) -> str:
    return "by id" if isinstance(value, str) else "inline"


def cell_of(cell: "str | CellSpec") -> Any:
    return cell if isinstance(cell, str) else vars(cell)


LatticeOrCell = Annotated[
    Annotated[LatticeName, Tag("by id")] | Annotated[CellSpec, Tag("inline")], Discriminator(_by_name_or_inline)
]


class GraphSpec(BaseModel):
    model_config = example(**TRIANGLE)

    edges: Annotated[Listed[tuple[Label, Label]] | None, WrapValidator(_or_array_of_pairs)] = Field(
        None, description="Edge i is the i-th pair of labels."
    )
    vertices: Listed[Label] | None = Field(None, description="All labels in order, isolated ones included.")
    rotation: Listed[Listed[StrictInt]] | None = Field(
        None, description="Each vertex's edge indices, counter-clockwise."
    )
    positions: Listed[tuple[float, float]] | None = Field(None, description="A straight-line drawing.")
    lattice: LatticeName | None = None
    cell: CellSpec | None = Field(None, description="In place of lattice.")
    shape: tuple[Count, ...] | None = Field(
        None, description="Rows and columns of unit cells, the order of aztec, or the three sides of hexagon."
    )
    periodic: bool | tuple[bool, bool] = Field(False, description="For both axes, or for each.")

    @model_validator(mode="after")
    def _one_description(self) -> Self:
        listed = any(part is not None for part in (self.edges, self.vertices, self.rotation, self.positions))
        is_lattice = (self.lattice is None) != (self.cell is None) and self.shape is not None and not listed
        if not is_lattice and (self.edges is None or self.lattice or self.cell or self.shape or self.periodic):
            raise ValueError("give either edges, or lattice and shape, or cell and shape")
        return self

    def to_graph(self) -> wg.Graph:
        if (cell := self.lattice or self.cell) and self.shape is not None:
            return wg.Graph.lattice(cell_of(cell), self.shape, self.periodic)
        return wg.Graph(EdgeSource(self.edges), self.vertices, self.rotation, self.positions)


class Request(BaseModel):
    time_limit: Seconds | None = Field(
        None, description="Seconds. A fit or bound then returns its best; other work fails."
    )

    def present(self, *names: str) -> dict[str, Any]:
        """Those of these fields that the request has and that are not null."""
        return {name: value for name in names if (value := getattr(self, name, None)) is not None}

    def row_counts(self) -> dict[str, int]:
        """Of the fields that may have an entry for each row."""
        marks = tensor_fields(type(self)).items()
        return {name: rows_in(getattr(self, name), len(mark.shape) - 1) for name, mark in marks if mark.by_row}

    def row_count(self) -> int:
        return max(self.row_counts().values(), default=1)


class GraphRequest(Request):
    only_models: ClassVar[tuple[str, ...]] = ()  # if the library refuses the others, with its own error

    graph: Annotated[
        Annotated[str, Tag("by id")] | Annotated[GraphSpec, Tag("inline")],
        Discriminator(_by_name_or_inline),
    ] = Field(description="A graph, or the id of one.")


def model_names(request: type[Request]) -> tuple[str, ...]:
    return getattr(request, "only_models", ()) or get_args(request.model_fields["model"].annotation)


class Reply(BaseModel):
    graph_id: str
