"""The SQLite file of jobs, and what becomes of it on a full disk, or when it is damaged or deleted."""

import logging
import os
import sqlite3
from collections.abc import Callable
from contextlib import closing, suppress
from pathlib import Path
from typing import TypeVar

from wickgraph_service.logs import log

T = TypeVar("T")

FORMAT = 1

_BUSY_SECONDS = 60
_RESERVE_BYTES = 4 << 20  # deleting needs a journal, and on a full disk this file makes way for it
_PAGES_AT_ONCE = 128
_OF_A_BROKEN_FILE = ("SQLITE_CORRUPT", "SQLITE_NOTADB", "SQLITE_READONLY_DBMOVED")
_TABLES = (
    """CREATE TABLE jobs (
        id TEXT PRIMARY KEY, state TEXT NOT NULL, progress REAL NOT NULL, owner TEXT, cuts INTEGER NOT NULL,
        call TEXT, status INTEGER, headers TEXT, size INTEGER NOT NULL, was_seen INTEGER NOT NULL,
        expires_at REAL NOT NULL
    )""",
    """CREATE TABLE pieces (
        job TEXT NOT NULL REFERENCES jobs ON DELETE CASCADE, number INTEGER NOT NULL, data BLOB NOT NULL,
        PRIMARY KEY (job, number)
    )""",
)


def _pragma(database: sqlite3.Connection, name: str) -> object:
    return database.execute(f"PRAGMA {name}").fetchone()[0]


def _connect(path: Path | str) -> sqlite3.Connection:
    """Nothing is written to a file that is damaged or of another format."""
    database = sqlite3.connect(path, timeout=_BUSY_SECONDS, isolation_level=None, check_same_thread=False)
    try:
        database.execute("PRAGMA foreign_keys = ON")
        database.execute("PRAGMA secure_delete = OFF")  # it would copy all that is deleted into the journal
        if (fault := _pragma(database, "quick_check(1)")) != "ok":
            raise sqlite3.DatabaseError(f"it is damaged ({fault})")
        if (found := _pragma(database, "user_version")) not in (0, FORMAT):
            raise sqlite3.DatabaseError(f"it has format {found}, and this version reads {FORMAT}")
        if _pragma(database, "auto_vacuum") != 2:
            database.execute("PRAGMA auto_vacuum = INCREMENTAL")
        database.execute("BEGIN IMMEDIATE")
        if _pragma(database, "user_version") == 0:
            for statement in (*_TABLES, f"PRAGMA user_version = {FORMAT}"):
                database.execute(statement)
        database.execute("COMMIT")
    except sqlite3.Error:
        database.close()
        raise
    return database


def _salvage(old: sqlite3.Connection, new: sqlite3.Connection) -> None:
    """Copy each job that can still be read whole."""
    with suppress(sqlite3.Error):
        for job in old.execute("SELECT * FROM jobs").fetchall():
            with suppress(sqlite3.Error), new:
                new.execute("BEGIN IMMEDIATE")
                new.execute(f"INSERT INTO jobs VALUES ({', '.join('?' * len(job))})", job)
                pieces = old.execute("SELECT * FROM pieces WHERE job = ?", job[:1])
                new.executemany("INSERT INTO pieces VALUES (?, ?, ?)", pieces)


class JobFile:
    """If the file cannot be used it is left alone, `database` is in memory, and the log says why."""

    def __init__(self, path: Path | None, on_replaced: Callable[[], None]) -> None:
        self._path = path
        self._on_replaced = on_replaced
        self.database = self._open()
        self._stamp = self._stamp_now()

    def _open(self) -> sqlite3.Connection:
        if self._path is not None:
            try:
                self._path.parent.mkdir(parents=True, exist_ok=True)
                return self._with_room(lambda: _connect(self._path or ""))
            except (OSError, sqlite3.Error) as error:
                warn_of_memory(error)
                self._path = None
        return _connect(":memory:")

    def _stamp_now(self) -> tuple[int, int, object] | None:
        """Give the file's identity, the time of its last change, and the count of other servers' commits."""
        with suppress(OSError, sqlite3.Error):
            if self._path is not None:
                status = self._path.stat()
                return status.st_ino, status.st_mtime_ns, _pragma(self.database, "data_version")
        return None

    def _is_sound(self) -> bool:
        """A change that no server made calls for a check."""
        if self._path is None:
            return True
        if (now := self._stamp_now()) is None or self._stamp is None or now[0] != self._stamp[0]:
            return False
        if now[1] == self._stamp[1] or now[2] != self._stamp[2]:
            return True
        with suppress(sqlite3.Error), closing(_connect(self._path)):
            return True
        return False

    def _replace(self) -> None:
        with closing(old := self.database):
            self.database = self._open()
            _salvage(old, self.database)
        self._on_replaced()

    def _with_room(self, work: Callable[[], T]) -> T:
        try:
            return work()
        except sqlite3.OperationalError as error:
            if self._path is None or not error.sqlite_errorname.startswith(
                ("SQLITE_FULL", "SQLITE_IOERR", "SQLITE_CANTOPEN")
            ):
                raise
            self._path.with_suffix(".reserve").unlink(missing_ok=True)
            return work()

    def _keep_reserve(self) -> None:
        if self._path is not None:
            with self._path.with_suffix(".reserve").open("ab", buffering=0) as reserve:
                reserve.write(os.urandom(max(_RESERVE_BYTES - reserve.tell(), 0)))  # a file system may compress zeros

    def use(self, work: Callable[[], T], frees_room: bool = False) -> T:
        """Do some work on `database`, and again if the file had to be replaced. It may be given the reserve."""
        if not self._is_sound():
            self._replace()
        try:
            return self._with_room(work) if frees_room else work()
        except sqlite3.DatabaseError as error:
            if not getattr(error, "sqlite_errorname", "").startswith(_OF_A_BROKEN_FILE):
                raise
            self._replace()
            return work()
        finally:
            if frees_room:
                with suppress(sqlite3.Error, OSError):
                    self._shrink()
            self._stamp = self._stamp_now()

    def _shrink(self) -> None:
        """Give free pages back to the disk, in steps whose journals are small."""
        while (free := _pragma(self.database, "freelist_count")) != 0:
            self._with_room(lambda: self.database.executescript(f"PRAGMA incremental_vacuum({_PAGES_AT_ONCE})"))
            if _pragma(self.database, "freelist_count") == free:
                break
        self._keep_reserve()


def warn_of_memory(error: Exception) -> None:
    message = f"Jobs will not outlive this process, as jobs.sqlite3 in WICKGRAPH_DATA_DIR cannot be used: {error}."
    log(logging.WARNING, warning=message)
