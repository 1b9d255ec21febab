"""The errors that the library raises on purpose."""

from typing import Any


class WickgraphError(ValueError):
    """A refusal. `code` is stable, the message names place, cause and remedy, `details` is for programs."""

    def __init__(self, code: str, message: str, **details: Any) -> None:
        super().__init__(message)
        self.code = code
        self.details = details

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (self.code, str(self)), self.__dict__


class NotPlanarError(WickgraphError):
    """`details["witness"]` holds the edges of a subdivision of K5 or K3,3."""


class LimitError(WickgraphError):
    """The work would pass a limit on precision, time, memory or genus."""


def brief(value: object, width: int = 40) -> str:
    """A value's repr, cut short for use in a message."""
    text = repr(value)
    return text if len(text) <= width else text[: width - 3] + "..."
