"""--given: a list of fixed values, or a file with one row of them."""

import os
import warnings
from argparse import Namespace
from typing import Any

import wickgraph as wg
from wickgraph.hosting import brief
from wickgraph.tooling import StateSpace, given_from, spins_of_states, state_space


def _listed(text: str, space: StateSpace) -> dict[str, str]:
    given: dict[str, str] = {}
    for part in text.split(","):
        name, _, value = (each.strip() for each in part.rpartition("="))
        if value not in ("+1", "-1", "0", *map(str, space.values)) or int(given.setdefault(name, value)) != int(value):
            raise wg.WickgraphError(
                "invalid_evidence", f"--given: {part!r} cannot be used. Give each once, as in 3={space.values[0]}."
            )
    return given


def _as_spins(given: dict[str, str], spins: tuple[int, int] | None) -> dict[str, int]:
    """In a file of states, 0 is a state. 1 is the other state beside a 0, and elsewhere the spin +1."""
    values = set(given.values())
    meaning = {"+1": 1, "1": 1, "-1": -1, "0": 0 if spins is None else spins[0]}
    if spins is not None and values == {"0", "1"}:
        meaning["1"] = spins[1]
    return {name: meaning[value] for name, value in given.items()}


def _note_states(given: dict[Any, int], spins: tuple[int, int] | None) -> None:
    if spins is None:
        if free := [name for name, spin in given.items() if spin == 0]:
            warnings.warn(
                f"--given: 0 leaves a spin free, as for {brief(free, 200)}. Fix it with +1 or -1.", stacklevel=1
            )
        return
    fixed = [f"{name} to state {spins.index(spin)} (spin {spin:+})" for name, spin in given.items()]
    listed = ", ".join(fixed[:20]) + ", ..." * (len(fixed) > 20)
    warnings.warn(f"--given fixed the file's variable {listed}. Its state 1 is written {spins[1]:+}.", stacklevel=1)


def space_of(arguments: Namespace, graph: wg.Graph) -> StateSpace | None:
    name = {"potts": "states", "tables": "alphabet"}.get(arguments.model)
    size = getattr(arguments, name, None) if name else None
    if name == "states" and size is None:
        raise wg.WickgraphError("invalid_request", "A Potts model needs its number of states. Add --states.")
    return state_space(arguments.model, graph, **{name: size} if name and size else {})


def evidence_of(arguments: Namespace, instance: wg.Instance) -> Any:
    if (text := getattr(arguments, "given", None)) is None:
        return None
    space, spins = space_of(arguments, instance.graph), spins_of_states(instance)
    if space is None:
        return {}  # the model refuses it, with what it offers
    if "=" in text and not os.path.exists(text):
        if not space.has_spins:
            return {name: int(value) for name, value in _listed(text, space).items()}
        _note_states(given := _as_spins(_listed(text, space), spins), spins)
        return given
    if len(rows := given_from(text, space)) != 1:
        raise wg.WickgraphError("invalid_evidence", f"--given: {text} has {len(rows)} rows. Give one.")
    if spins is not None:
        _note_states(
            {name: spin for name, spin in zip(instance.graph.vertices, rows[0].tolist(), strict=True) if spin}, spins
        )
    return rows[0].astype(float)
