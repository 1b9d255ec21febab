"""The operations, one in each file. Routes, OpenAPI, the client and the command's choices follow from this table."""

from wickgraph_service.operations import (
    approximate,
    bound,
    bulk,
    contract,
    decode,
    density_of_states,
    derivatives,
    evaluate,
    evaluate_many,
    fit,
    ground_state,
    sample,
    structure,
    thermodynamics,
)
from wickgraph_service.operations.operation import Operation

OPERATIONS: dict[str, Operation] = {
    module.OPERATION.name: module.OPERATION
    for module in (
        evaluate,
        evaluate_many,
        derivatives,
        sample,
        ground_state,
        thermodynamics,
        density_of_states,
        fit,
        bound,
        approximate,
        decode,
        contract,
        bulk,
    )
} | {each.name: each for each in (bulk.CRITICAL, structure.LEARN, structure.SUBGRAPH)}
