"""The log: one line of JSON for each request, warning or fault."""

import json
import logging
from contextvars import ContextVar
from typing import Any

_log = logging.getLogger("wickgraph")

facts_of_request: ContextVar[dict[str, Any]] = ContextVar("wickgraph_facts")


def note(**facts: Any) -> None:
    """Add to the line and the trace of the request in hand, if there is one."""
    facts_of_request.get({}).update({name: value for name, value in facts.items() if value is not None})


def log(level: int, fault: BaseException | None = None, **facts: Any) -> None:
    _log.log(level, "%s", json.dumps(facts), exc_info=fault, extra={"facts": facts})


class _AsJson(logging.Formatter):
    def format(self, record: logging.LogRecord) -> str:
        line = {"time": round(record.created, 3), "level": record.levelname.lower()}
        line |= getattr(record, "facts", None) or {"source": record.name, "message": record.getMessage().strip()}
        if record.exc_info:
            line["traceback"] = self.formatException(record.exc_info)
        return json.dumps(line)


def write_json_lines() -> None:
    """Send this process's log to standard error, with the warnings and the logs of other libraries."""
    handler = logging.StreamHandler()
    handler.setFormatter(_AsJson())
    logging.basicConfig(handlers=[handler], level=logging.WARNING, force=True)
    logging.captureWarnings(True)
    _log.setLevel(logging.INFO)
