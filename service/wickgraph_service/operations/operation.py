"""What an operation declares."""

from collections.abc import Callable
from dataclasses import dataclass, fields
from typing import Any, NamedTuple

from pydantic import BaseModel

import wickgraph as wg
from wickgraph_service.wire.fields import Request
from wickgraph_service.wire.json_text import Content


class Cost(NamedTuple):
    """A prediction. It only has to stop what is hopeless, and to tell short work from long."""

    rows: int  # or samples
    numbers: int  # in the reply
    seconds: float


class Caller(NamedTuple):
    """What a client knows and the service does not: the vertices' labels, and how the model takes its weights."""

    graph: wg.Graph
    log_weights: bool = False


@dataclass(frozen=True)
class Operation:
    name: str  # its route is /v1/name
    summary: str
    request: type[Request]
    reply: type[BaseModel]
    cost: Callable[[Any, wg.Graph], Cost]
    run: Callable[[Any, wg.Graph], Content]
    function: Callable[..., Any] | None  # of the library; the client gets a method with its name and arguments
    result: Callable[[Content, Caller], Any]  # from the reply back to what the library returns
    search_seconds: float | None = None  # for a search, its usual time limit. That ends it, and is no failure


def content_of(result: Any) -> Content:
    return {field.name: value for field in fields(result) if (value := getattr(result, field.name)) is not None}
