"""Graphs by id: the recent ones in memory, and the registered ones on disk.

A file is `<id>.json`, holding `format`, `graph` (vertices, edges, rotation) and the SHA-256 of that graph's JSON.
Servers that share the folder change it under the lock `graphs.lock`, and keep its total size in `graphs.bytes`.
"""

import hashlib
import os
import re
import secrets
import threading
import time
import uuid
from collections import OrderedDict
from contextlib import suppress
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import orjson
from filelock import FileLock

import wickgraph as wg
from wickgraph.hosting import brief

FORMAT = 1
_ID = re.compile(r"[0-9a-f]{32}")
_QUOTED_ID = re.compile(rb'"([0-9a-f]{32})"')
_PIECE_BYTES = 1 << 20
_MOST_REMEMBERED = 2048
_BYTES_PER_PART = 200  # a vertex or an edge
_ABANDONED_AFTER_SECONDS = 3600


@dataclass(frozen=True)
class Known:
    """A graph under its id. A stored graph keeps the id that it had before its rotation was chosen."""

    id: str
    graph: wg.Graph
    stamp: tuple[int, ...] | None = None  # of the file that it was read from
    key: int = field(default_factory=lambda: secrets.randbits(62))  # of this very object, since an id holds no seams


def _checksum(graph_id: str, graph: Any) -> str:
    return hashlib.sha256(graph_id.encode() + orjson.dumps(graph)).hexdigest()


def _unknown(graph_id: str) -> wg.WickgraphError:
    return wg.WickgraphError(
        "unknown_graph", f"graph: no graph has the id {brief(graph_id)}. Register it with POST /v1/graphs."
    )


def _storage_failed(error: OSError) -> wg.WickgraphError:
    message = (
        f"The graph store cannot be changed: {error.strerror}. Free space or fix WICKGRAPH_DATA_DIR. "
        "Graphs sent inline still work."
    )
    return wg.WickgraphError("storage_failed", message)


def _parts(known: Known) -> int:
    return known.graph.vertex_count + known.graph.edge_count


class GraphStore:
    def __init__(self, data_dir: Path, quota_bytes: int, memory_bytes: int = 1 << 30) -> None:
        self._most_parts = memory_bytes // _BYTES_PER_PART
        self._directory, self._quota_bytes = data_dir / "graphs", quota_bytes
        self._recent: OrderedDict[str, Known] = OrderedDict()
        self._recent_parts = 0
        self._memory_lock, self._disk_lock = threading.RLock(), FileLock(data_dir / "graphs.lock")
        self._ledger, self._has_counted = data_dir / "graphs.bytes", False
        with suppress(OSError):
            for leftover in self._directory.glob("*.partial"):
                if time.time() - leftover.stat().st_mtime > _ABANDONED_AFTER_SECONDS:
                    leftover.unlink()

    def _path(self, graph_id: str) -> Path:
        if not _ID.fullmatch(graph_id):
            raise _unknown(graph_id)
        return self._directory / f"{graph_id}.json"

    def _stamp(self, graph_id: str) -> tuple[int, ...] | None:
        """It changes when any server stores, repairs or deletes the graph."""
        with suppress(OSError):
            status = self._path(graph_id).stat()
            return status.st_ino, status.st_size, status.st_mtime_ns
        return None

    def _forget(self, graph_id: str) -> bool:
        with self._memory_lock:
            known = self._recent.pop(graph_id, None)
            self._recent_parts -= _parts(known) if known else 0
        return known is not None

    def _remember(self, known: Known) -> Known:
        with self._memory_lock:
            self._forget(known.id)
            self._recent[known.id] = known
            self._recent_parts += _parts(known)
            while len(self._recent) > _MOST_REMEMBERED or (
                self._recent_parts > self._most_parts and len(self._recent) > 1
            ):
                self._forget(next(iter(self._recent)))
        return known

    def _load(self, graph_id: str) -> Known:
        path, stamp = self._path(graph_id), self._stamp(graph_id)
        try:
            document = orjson.loads(path.read_bytes())
            if document["format"] != FORMAT:
                cause = f"it has format {brief(document['format'])}, and this version reads {FORMAT}"
            elif document["sha256"] != _checksum(graph_id, document["graph"]):
                cause = "its checksum is wrong"
            else:
                return Known(graph_id, wg.Graph(**document["graph"]), stamp)
        except (FileNotFoundError, NotADirectoryError):
            raise _unknown(graph_id) from None
        except (OSError, ValueError, KeyError, TypeError) as error:
            cause = getattr(error, "strerror", None) or "it is not a graph file"
        raise wg.WickgraphError(
            "damaged_graph",
            f"The stored graph {graph_id} cannot be read: {cause}. Register it again, or delete it.",
        )

    def recent(self, graph_id: str) -> Known | None:
        with self._memory_lock:
            if graph_id in self._recent:
                self._recent.move_to_end(graph_id)
            return self._recent.get(graph_id)

    def inline_graphs_named_in(self, body: bytes) -> list[Known]:
        """Give the graphs that are only in memory, and whose ids stand in a request."""
        starts = range(0, len(body), _PIECE_BYTES)
        ids = {name for at in starts for name in _QUOTED_ID.findall(body, at, at + _PIECE_BYTES + 34)}
        return [known for name in sorted(ids) if (known := self.recent(name.decode())) and known.stamp is None]

    def get(self, graph_id: str) -> Known:
        if (known := self.recent(graph_id)) is not None and known.stamp == self._stamp(graph_id):
            return known
        self._forget(graph_id)
        return self._remember(self._load(graph_id))

    def adopt(self, graph: wg.Graph) -> Known:
        """A graph that came inline. If it is stored, the stored rotation is used."""
        with suppress(wg.WickgraphError):
            return self.get(graph.id)
        return self._remember(Known(graph.id, graph))

    def register(self, graph: wg.Graph) -> Known:
        known = self.adopt(graph)
        with suppress(wg.WickgraphError):
            self._load(known.id)
            return known
        content = {"vertices": graph.vertices, "edges": graph.edges, "rotation": known.graph.rotation}
        self._write(
            self._path(known.id),
            orjson.dumps({"format": FORMAT, "sha256": _checksum(known.id, content), "graph": content}),
        )
        return self._remember(replace(known, stamp=self._stamp(known.id)))

    def _used_bytes(self, recount: bool = False) -> int:
        """Call it under the lock. Deletions and crashes can only leave the ledger too high."""
        if self._has_counted and not recount:
            with suppress(OSError, ValueError):
                return int(self._ledger.read_text())
        self._has_counted = True
        return sum(entry["bytes"] for entry in self.listing())

    def _reserve(self, growth: int) -> None:
        if (used := self._used_bytes()) + growth > self._quota_bytes:
            used = self._used_bytes(recount=True)
        is_refused = used + growth > self._quota_bytes
        self._ledger.write_text(str(used + (0 if is_refused else max(growth, 0))))
        if is_refused:
            raise wg.WickgraphError(
                "store_quota",
                f"The graph store would pass {self._quota_bytes} bytes. Delete graphs, or raise "
                "WICKGRAPH_MAX_STORE_BYTES.",
            )

    def _write(self, path: Path, data: bytes) -> None:
        partial = path.with_name(f"{uuid.uuid4().hex}.partial")
        try:
            self._directory.mkdir(parents=True, exist_ok=True)
            with self._disk_lock:
                self._reserve(len(data) - (path.stat().st_size if path.exists() else 0))
                with partial.open("wb") as file:
                    file.write(data)
                    file.flush()
                    os.fsync(file.fileno())
                partial.replace(path)
        except OSError as error:
            with suppress(OSError):
                partial.unlink()
            raise _storage_failed(error) from None
        with suppress(OSError):  # makes the new name survive a power cut, where directories can be opened
            directory = os.open(self._directory, os.O_RDONLY)
            try:
                os.fsync(directory)
            finally:
                os.close(directory)

    def listing(self) -> list[dict[str, Any]]:
        entries = []
        for path in sorted(self._directory.glob("*.json")):
            with suppress(OSError):
                entries.append({"id": path.stem, "bytes": path.stat().st_size})
        return entries

    def delete(self, graph_id: str) -> None:
        path, known = self._path(graph_id), self.recent(graph_id)
        self._forget(graph_id)
        try:
            path.unlink()
        except (FileNotFoundError, NotADirectoryError):
            if known is None or known.stamp is not None:
                raise _unknown(graph_id) from None
        except OSError as error:
            raise _storage_failed(error) from None
