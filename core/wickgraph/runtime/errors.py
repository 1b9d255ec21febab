"""The errors that the library raises on purpose."""

from collections.abc import Iterable, Sequence
from typing import Any, TypeVar

Error = TypeVar("Error", bound="WickgraphError")


class WickgraphError(ValueError):
    """A refusal.

    Args:
        code: A stable name for its kind, kept as `code`.
        message: It names the place, the cause and the remedy.
        details: Facts for programs, kept as `details`.

    >>> try:
    ...     wg.Ising([(0, 1)]).evaluate([1, 2])
    ... except wg.WickgraphError as error:
    ...     print(error.code, error.details)
    wrong_weight_count {'expected': 1, 'got': 2}
    """

    def __init__(self, code: str, message: str, **details: Any) -> None:
        super().__init__(message)
        self.code = code
        self.details: dict[str, Any] = details

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (self.code, str(self)), self.__dict__


class NotPlanarError(WickgraphError):
    """The graph cannot be drawn in the plane. `details["witness"]` holds the edges of a subdivision of K5 or K3,3.

    >>> try:
    ...     wg.Graph([(a, b) for a in range(5) for b in range(a)]).genus
    ... except wg.NotPlanarError as error:
    ...     print(len(error.details["witness"]))
    10
    """


class LimitError(WickgraphError):
    """The work would pass a limit on precision, time, memory or genus.

    >>> try:
    ...     with wg.limits(max_bits=53):
    ...         wg.Ising([(0, 1), (1, 2), (2, 0)]).evaluate(-1, beta=[1, 30])
    ... except wg.LimitError as error:
    ...     print(error.code, error.details["rows"])
    precision_limit [1]
    """


def brief(value: object, width: int = 40) -> str:
    """A value's repr, cut short for use in a message."""
    text = repr(value)
    return text if len(text) <= width else text[: width - 3] + "..."


UNSETTLED, IN_ROW, IN_WEIGHTS = "Row {} could not be settled. ", "Row {}: ", "weights[{}]"
"""How the message of an error about one row begins. The row itself is its detail `row`."""


def row_error(kind: type[Error], code: str, heading: str, row: int, cause: str, **details: Any) -> Error:
    return kind(code, heading.format(int(row)) + cause, **details, row=int(row))


def _heading_and_cause(error: WickgraphError) -> tuple[str, str]:
    for heading in (UNSETTLED, IN_ROW, IN_WEIGHTS) if "row" in error.details else ():
        if str(error).startswith(beginning := heading.format(error.details["row"])):
            return heading, str(error).removeprefix(beginning)
    return "", str(error)


def cause_of(error: WickgraphError) -> str:
    """Give an error's message without the sentence or the words that name its row."""
    heading, cause = _heading_and_cause(error)
    return str(error) if heading == IN_WEIGHTS else cause


def in_row(error: Error, row: int, **details: Any) -> Error:
    """Make the same error about another row, as when a part of a batch has raised it."""
    heading, cause = _heading_and_cause(error)
    others = {name: value for name, value in (error.details | details).items() if name != "row"}
    return row_error(type(error), error.code, heading, row, cause, **others)


def no_state() -> WickgraphError:
    """Make the refusal for when a state is needed, and all have the weight 0 or are against the evidence."""
    return WickgraphError(
        "no_matching",
        "There is no perfect matching or other state whose weights are all above 0 and that agrees with any evidence. "
        "Add edges, raise weights or fix fewer edges.",
    )


def both_signs(row: int, place: str) -> WickgraphError:
    """Make the refusal for when a distribution is needed, and the signs of a row's weights do not cancel."""
    cause = (
        f": {place} has a negative weight that the others do not cancel, so there is no distribution. Give weights "
        "under which no state is negative, or ask evaluate for marginals."
    )
    return row_error(WickgraphError, "invalid_weights", IN_WEIGHTS, row, cause)


def lacks(
    subject: str,
    name: str,
    offered: Iterable[str],
    code: str = "unsupported_model",
    others: Sequence[str] = (),
    reason: str = "",
) -> WickgraphError:
    """Make the one refusal for anything that a model or a route does not offer. `others` do offer it."""
    remedy = f" For {name}, use {' or '.join(others)}." if others else ""
    cause = f" {reason}." if reason else ""
    return WickgraphError(code, f"{subject} has no {name}. It offers {', '.join(offered)}.{cause}{remedy}")
