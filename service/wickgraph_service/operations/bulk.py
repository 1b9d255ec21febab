"""The infinite lattice: ln Z for each site, and the critical temperature."""

from typing import Annotated, Any, Literal

import numpy as np
from pydantic import BaseModel, Field, SkipValidation, StrictBool

import wickgraph as wg
from wickgraph_service.operations.operation import Caller, Cost, Operation, content_of
from wickgraph_service.wire.fields import AsTensor, CellSpec, LatticeOrCell, Request, Row, Rows, cell_of, example
from wickgraph_service.wire.json_text import Content

_BONDS_OF_A_NAMED_CELL = 6
_INTEGRALS_FOR_A_HEAT = 11


class BulkRequest(Request):
    model_config = example(cell="kagome", weights=[1] * 6, beta=[0.3, 0.5])

    cell: LatticeOrCell
    weights: Rows = Field(None, description="One for each bond of the cell, in each row. By default all are 1.")
    model: Literal["ising", "dimer"] = "ising"
    beta: Annotated[SkipValidation[float | list[float]], AsTensor((-1,))] = 1.0
    thermodynamics: StrictBool = False


class BulkReply(BaseModel):
    log_z: list[float | None] = Field(description="For each site. It is null if dimers cannot cover the lattice.")
    grad: list[list[float | None]]
    error: list[float]
    energy: list[float | None] | None = None
    entropy: list[float | None] | None = None
    specific_heat: list[float | None] | None = Field(None, description="It is null at a critical point.")
    specific_heat_error: list[float | None] | None = None


class CriticalRequest(Request):
    model_config = example(cell="square", couplings=[1, 0.5])

    cell: LatticeOrCell
    couplings: Row | None = None


class CriticalReply(BaseModel):
    temperature: float = Field(description="0 if the lattice does not order.")


def _cost(request: Any, _: wg.Graph) -> Cost:
    rows, bonds = (
        request.row_count(),
        len(request.cell.bonds) if isinstance(request.cell, CellSpec) else _BONDS_OF_A_NAMED_CELL,
    )
    integrals = rows * (_INTEGRALS_FOR_A_HEAT if getattr(request, "thermodynamics", False) else 1)
    return Cost(rows, rows * (bonds + 2), integrals * (5e-3 + 2e-7 * bonds**4))


def _run_bulk(request: BulkRequest, _: wg.Graph) -> Content:
    return content_of(wg.bulk(cell_of(request.cell), **request.present("weights", "model", "beta", "thermodynamics")))


def _bulk_result(reply: Content, _: Caller) -> wg.Bulk:
    arrays = {name: np.array(reply[name], float) for name in BulkReply.model_fields if name in reply}
    return wg.Bulk(**arrays | {"log_z": np.nan_to_num(arrays["log_z"], nan=-np.inf)})


def _run_critical(request: CriticalRequest, _: wg.Graph) -> Content:
    return {"temperature": wg.critical_temperature(cell_of(request.cell), **request.present("couplings"))}


OPERATION = Operation(
    "bulk", "ln Z for each site of an infinite lattice", BulkRequest, BulkReply, _cost, _run_bulk, wg.bulk, _bulk_result
)
CRITICAL = Operation(
    "critical-temperature",
    "The temperature at which an infinite Ising lattice orders",
    CriticalRequest,
    CriticalReply,
    _cost,
    _run_critical,
    wg.critical_temperature,
    lambda reply, _: reply["temperature"],
)
