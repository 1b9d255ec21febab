"""The shapes of requests and replies."""

from typing import Annotated, Any, Literal, Self

from pydantic import (
    BaseModel,
    ConfigDict,
    Discriminator,
    Field,
    SkipValidation,
    StrictInt,
    StrictStr,
    Tag,
    model_validator,
)

Label = Annotated[StrictInt, Field(ge=-(2**63), lt=2**63)] | StrictStr
ModelName = Literal["wick", "ising", "dimer", "ice", "x_matching", "tables"]
Output = Literal["log_z", "sign", "error", "precision", "grad", "grad_z", "exact", "hvp", "correlations"]
Seconds = Annotated[float, Field(ge=0, allow_inf_nan=False)]
Count = Annotated[StrictInt, Field(ge=0, lt=2**63)]

# The library reads arrays of numbers itself: it is faster, keeps long integers, and names the place of a fault.
Row = SkipValidation[list[float]]
Rows = SkipValidation[list[float | str] | list[list[float | str]]]
Matrix = list[list[float | str]]

TRIANGLE = {"edges": [[0, 1], [1, 2], [2, 0]]}


def _example(**fields: Any) -> ConfigDict:
    return ConfigDict(extra="forbid", json_schema_extra={"examples": [fields]})


class GraphSpec(BaseModel):
    model_config = _example(**TRIANGLE)

    edges: list[tuple[Label, Label]] | None = Field(None, description="Edge i is the i-th pair of labels.")
    vertices: list[Label] | None = Field(None, description="All labels in order, isolated ones included.")
    rotation: list[list[StrictInt]] | None = Field(None, description="Each vertex's edge indices, counter-clockwise.")
    positions: list[tuple[float, float]] | None = Field(None, description="A straight-line drawing.")
    lattice: Literal["square", "triangular", "honeycomb"] | None = None
    shape: tuple[Count, Count] | None = Field(None, description="Rows and columns of unit cells.")
    periodic: bool = False

    @model_validator(mode="after")
    def _one_description(self) -> Self:
        listed = any(part is not None for part in (self.edges, self.vertices, self.rotation, self.positions))
        is_lattice = self.lattice is not None and self.shape is not None and not listed
        if not is_lattice and (self.edges is None or self.lattice or self.shape or self.periodic):
            raise ValueError("give either edges, or lattice and shape")
        return self


class Request(BaseModel):
    graph: Annotated[
        Annotated[str, Tag("by id")] | Annotated[GraphSpec, Tag("inline")],
        Discriminator(lambda graph: "by id" if isinstance(graph, str) else "inline"),
    ] = Field(description="A graph, or the id of one.")
    time_limit: Seconds | None = Field(
        None, description="Seconds. A fit or bound then returns its best; other work fails."
    )


class ModelRequest(Request):
    model: ModelName
    weights: Rows | None = None
    log_weights: Rows | None = Field(None, description="For dimers, in place of weights.")
    fields: Rows | None = Field(None, description="Ising: h for each vertex.")


class EvaluateRequest(ModelRequest):
    model_config = _example(
        model="ising", graph=TRIANGLE, weights=[[0.5, 0.5, 0.5], [1, -1, 2]], outputs=["log_z", "grad"]
    )

    outputs: list[Output] = ["log_z"]
    tolerance: float = Field(1e-10, ge=1e-15, le=1)
    beta: SkipValidation[float | str | list[float | str]] | None = Field(
        None, description="Ising: one, or one for each row."
    )
    weights_imag: Rows | None = Field(None, description='Imaginary parts. Strings such as "1+2j" work too.')
    vectors: Rows | None = Field(None, description="For hvp.")
    pairs: list[tuple[Label, Label]] | None = Field(None, description="For correlations.")
    edge_tables: SkipValidation[list[Matrix]] | None = None
    gauge: SkipValidation[list[list[Matrix]]] | None = None


class SampleRequest(ModelRequest):
    model_config = _example(model="ising", graph=TRIANGLE, weights=[0.5, 0.5, 0.5], count=4, seed=1)

    count: Count = 1
    seed: Count | None = None
    beta: float | None = None


class GroundStateRequest(ModelRequest):
    model_config = _example(model="ising", graph=TRIANGLE, weights=[1, -1, 2])


class ThermodynamicsRequest(Request):
    model_config = _example(graph=TRIANGLE, weights=[1, -1, 2], temperatures=[0.5, 1, 2])

    model: Literal["ising"] = "ising"
    weights: Row
    fields: Row | None = None
    beta: list[float] | None = None
    temperatures: list[float] | None = None


class FitRequest(Request):
    model_config = _example(model="ising", graph=TRIANGLE, moments=[0.5, 0.4, 0.3])

    model: Literal["ising", "dimer"]
    samples: SkipValidation[list[list[int]]] | None = None
    moments: Row | None = None
    l2: float = 0.0


class BoundRequest(Request):
    model_config = _example(
        graph={"edges": [[0, 1], [0, 2], [0, 3], [1, 2], [1, 3], [2, 3]]}, weights=[0.5] * 6, fields=[0.1] * 4
    )

    model: Literal["ising"] = "ising"
    weights: Row
    fields: Row | None = None
    beta: float = 1.0
    count: Count = Field(2000, description="Importance samples.")
    seed: Count = 0


class Problem(BaseModel):
    title: str
    status: int
    code: str
    detail: str
    error: str


class GraphReply(BaseModel):
    id: str
    vertices: list[Label]
    edges: list[tuple[Label, Label]]
    rotation: list[list[int]]
    genus: int


class OrientationReply(BaseModel):
    id: str
    edge_signs: list[int] = Field(description="sigma_ab for each edge [a, b].")
    triplet_signs: list[list[int]] = Field(description="For each vertex, in the layout of its Wick weights.")


class Reply(BaseModel):
    graph_id: str


class EvaluateReply(Reply):
    log_z: list[float | None]
    sign: list[int] | None = Field(None, description="For real weights.")
    phase: list[float | None] | None = Field(None, description="For complex weights: arg Z in radians.")
    error: list[float]
    precision: list[str]
    grad: list[list[float] | None] | None = None
    grad_imag: list[list[float] | None] | None = None
    grad_z: list[list[float]] | None = None
    grad_z_imag: list[list[float]] | None = None
    exact: list[str] | None = None
    hvp: list[list[float] | None] | None = None
    correlations: list[list[float]] | None = None
    rotation: list[list[int]] | None = Field(None, description="For wick, unless the request gave it.")


class SampleReply(Reply):
    samples: list[list[int]]


class GroundStateReply(Reply):
    state: list[int]
    energy: float
    error: float


class ThermodynamicsReply(Reply):
    beta: list[float]
    log_z: list[float]
    energy: list[float]
    entropy: list[float]
    specific_heat: list[float]


class FitReply(Reply):
    weights: list[float]
    log_likelihood: float
    converged: bool


class PlanarModel(BaseModel):
    edges: list[tuple[Label, Label]]
    weights: list[float]
    fields: list[float]


class BoundReply(Reply):
    lower: float
    upper: float
    estimate: float
    standard_error: float
    effective_sample_size: float
    reliable: bool
    converged: bool
    planar_model: PlanarModel


class FileGraph(BaseModel):
    graph: GraphSpec
    format: str
    weights: list[float | str] | None
    fields: list[float] | None
    log_offset: float = Field(description="The file's own ln Z is the service's plus beta times this.")
    convention: str
    notes: list[str]
