"""The SQLite file in which a cache keeps its calls. See docs/development/formats.md."""

import atexit
import os
import sqlite3
import threading
import time
import zlib
from collections.abc import Iterator, Sequence
from contextlib import closing, contextmanager, suppress
from functools import cache
from pathlib import Path
from typing import Any, NamedTuple

import psutil

VERSION = 1
_OURS = 0x52414D63  # "RAMc", as SQLite's application id
_SMALLEST = 512  # the least bytes of a database. SQLite would treat a shorter file as an empty one
_PATIENCE = 120.0  # seconds to wait for another process's lock
_PAUSE = 0.01  # seconds between attempts to set the journal mode
_CHECKPOINT = 250  # calls between checkpoints of the write-ahead log, about as often as SQLite's default
_SCHEMA = (
    "CREATE TABLE calls (id INTEGER PRIMARY KEY, key INTEGER NOT NULL, form BLOB NOT NULL,"
    " inputs BLOB NOT NULL, outputs BLOB NOT NULL, failure TEXT, checksum INTEGER NOT NULL)",
    "CREATE INDEX by_key ON calls (key)",
    f"PRAGMA application_id = {_OURS}",
    f"PRAGMA user_version = {VERSION}",
)
_RUNS = "CREATE TABLE IF NOT EXISTS runs (run BLOB NOT NULL, calls REAL NOT NULL, UNIQUE (run, calls))"
_SELECT = "SELECT inputs, outputs, failure, checksum FROM calls WHERE form = ? AND "

_FOREIGN = "is not a cache of pymc-ram, and was left as it is. Choose another path."
_DAMAGED = "is damaged, and was left as it is. Move it away, or choose another path."
_READ_ONLY = "is read-only, or its folder is. Allow writing, or use a copy."
_FULL = "cannot be written: the disk may be full. Its calls are safe. Make room, and run the script again."
_NO_LOCKS = (
    "is on a file system whose locks or shared memory do not work, as on some NFS and Lustre mounts. Put the "
    "file on this machine's own disk."
)
_TROUBLES = {
    "NOTADB": _FOREIGN, "CORRUPT": _DAMAGED, "ERROR": _DAMAGED, "READONLY": _READ_ONLY,
    "CANTOPEN": _READ_ONLY, "FULL": _FULL, "IOERR": _FULL,
    "BUSY": f"is locked by another program, or else {_NO_LOCKS}",
    **dict.fromkeys(["PROTOCOL", "IOERR_SHMOPEN", "IOERR_SHMMAP", "IOERR_SHMLOCK"], _NO_LOCKS),
    **dict.fromkeys(["IOERR_LOCK", "IOERR_RDLOCK", "IOERR_UNLOCK", "IOERR_CHECKRESERVEDLOCK"], _NO_LOCKS),
}  # fmt: skip
_NETWORKS = (
    "nfs",
    "lustre",
    "gpfs",
    "beegfs",
    "ceph",
    "cifs",
    "smb",
    "afs",
    "panfs",
    "wekafs",
    "9p",
    "fuse.",
)


class CacheError(RuntimeError):
    """The cache file cannot be used, for example because it is stale, damaged, locked or not a cache."""

    pass


class Row(NamedTuple):
    """One stored call, with its arrays as `packing.pack` encodes them."""

    inputs: bytes
    outputs: bytes
    failure: str | None

    @property
    def checksum(self) -> int:
        return zlib.crc32((self.failure or "").encode(), zlib.crc32(self.outputs, zlib.crc32(self.inputs)))


class Store:
    """One process's connection to a cache file, which is opened when it is first needed."""

    def __init__(self, path: Path) -> None:
        self.path, self.lock = path, threading.RLock()
        self._connection: sqlite3.Connection | None = None

    def find(self, form: bytes, key: int) -> list[Row]:
        return self._select("key = ? ORDER BY id", form, key)

    def add(self, form: bytes, key: int, row: Row) -> None:
        with self._connected() as connection:
            values = (key, form, *row, row.checksum)
            number = connection.execute("INSERT INTO calls VALUES (NULL, ?, ?, ?, ?, ?, ?)", values).lastrowid
            if number and number % _CHECKPOINT == 0:
                self._checkpoint(connection)

    def _checkpoint(self, connection: sqlite3.Connection) -> None:
        """Move the write-ahead log into the file, while a second connection holds the write lock.

        Up to version 3.51.2, SQLite can lose a commit that is made during a checkpoint.
        """
        with closing(sqlite3.connect(self.path, timeout=_PATIENCE, isolation_level=None)) as guard:
            guard.execute("BEGIN IMMEDIATE")
            connection.execute("PRAGMA wal_checkpoint(PASSIVE)").fetchall()

    def some(self, form: bytes, count: int) -> list[Row]:
        """Return the last failure, and up to `count` successful calls spread evenly through the file."""
        ((first, last),) = self._execute("SELECT min(id), max(id) FROM calls WHERE form = ?", (form,))
        if last is None:
            return []
        rows = self._select("failure NOT NULL ORDER BY id DESC LIMIT 1", form)
        for i in range(count):
            place = last - i * (last - first) // count
            rows += self._select("failure IS NULL AND id <= ? ORDER BY id DESC LIMIT 1", form, place)
        return list(dict.fromkeys(rows))

    def limits_before(self, run: bytes, limit: float) -> list[float]:
        """Note that `run` is made under `limit`, and return the limits noted for it before that one."""
        self._execute(_RUNS)
        self._execute("INSERT OR IGNORE INTO runs VALUES (?, ?)", (run, limit))
        limits = [
            each for (each,) in self._execute("SELECT calls FROM runs WHERE run = ? ORDER BY rowid", (run,))
        ]
        return limits[: limits.index(limit)]

    def length(self) -> int:
        return int(self._execute("SELECT max(id) FROM calls")[0][0] or 0)

    def examine(self) -> None:
        """Check the integrity of the whole file, so that nothing is written to a damaged one."""
        if self._execute("PRAGMA quick_check(1)") != [("ok",)]:
            raise self.refusal(_DAMAGED)

    def close(self) -> None:
        with self.lock:
            if self._connection:
                self._connection.close()
            self._connection = None

    def close_and_hold(self) -> None:
        self.lock.acquire()
        self.close()

    def refusal(self, reason: str) -> CacheError:
        """Close the connection, and return an error for the caller to raise."""
        self.close()
        return CacheError(f"The cache {self.path} {reason}")

    def _select(self, condition: str, *values: object) -> list[Row]:
        found = self._execute(_SELECT + condition, values)
        rows = [Row(*each[:-1]) for each in found]
        with suppress(TypeError, AttributeError):  # a damaged record can have other types
            if all(row.checksum == each[-1] for row, each in zip(rows, found, strict=True)):
                return rows
        raise self.refusal(_DAMAGED)

    def _execute(self, statement: str, values: Sequence[object] = ()) -> list[Any]:
        with self._connected() as connection:
            return connection.execute(statement, values).fetchall()

    @contextmanager
    def _connected(self) -> Iterator[sqlite3.Connection]:
        with self.lock:
            try:
                yield self._connection or self._open()
            except sqlite3.Error as error:
                kind = getattr(error, "sqlite_errorname", "SQLITE_ERROR").removeprefix("SQLITE_")
                reason = _TROUBLES.get(kind) or _TROUBLES.get(kind.partition("_")[0], "cannot be used.")
                raise self.refusal(f"{reason} SQLite says: {error}.") from None

    def _open(self) -> sqlite3.Connection:
        try:
            self.path.parent.mkdir(parents=True, exist_ok=True)  # a cluster's node may not have it yet
        except OSError as error:
            raise self.refusal(f"has a folder that is missing, and cannot be made: {error}.") from None
        if self.path.exists():
            status = self.path.stat()
            if 0 < status.st_size < _SMALLEST:
                raise self.refusal(_FOREIGN)
            if not (status.st_mode & 0o222 and os.access(self.path, os.W_OK)):
                raise self.refusal(_READ_ONLY)
        connection = sqlite3.connect(
            self.path, timeout=_PATIENCE, isolation_level=None, check_same_thread=False
        )
        self._connection = connection
        try:
            self._adopt(connection)
            _set_journal(connection, "DELETE" if _is_on_a_network(self.path) else "WAL")
        except BaseException:
            self.close()
            raise
        return connection

    def _adopt(self, connection: sqlite3.Connection) -> None:
        """Create the schema in an empty file, and check that the file is a cache in a readable format."""

        def read(name: str) -> int:
            return int(connection.execute(f"PRAGMA {name}").fetchone()[0])

        if not read("page_count"):
            connection.execute("BEGIN IMMEDIATE")
            for statement in () if read("application_id") else _SCHEMA:  # another process may have been first
                connection.execute(statement)
            connection.execute("COMMIT")
        if read("application_id") != _OURS:
            raise self.refusal(_FOREIGN)
        if (version := read("user_version")) > VERSION:
            raise self.refusal(f"has format {version}, and this pymc-ram reads {VERSION}. Upgrade pymc-ram.")


@cache
def _is_on_a_network(path: Path) -> bool:
    mounts = [each for each in psutil.disk_partitions(all=True) if path.is_relative_to(each.mountpoint)]
    own = max(reversed(mounts), key=lambda each: len(each.mountpoint), default=None)
    return bool(own and own.fstype.startswith(_NETWORKS))


def _set_journal(connection: sqlite3.Connection, mode: str) -> None:
    """Set the journal mode, and wait if another process holds the lock.

    With a write-ahead log ("WAL"), a call costs one write and no wait for the disk, but all processes must
    share memory. The ordinary journal ("DELETE") is slower, and needs only file locks.
    """
    for left in reversed(range(int(_PATIENCE / _PAUSE))):
        try:
            connection.execute(f"PRAGMA journal_mode = {mode}")
            break
        except sqlite3.OperationalError as error:  # SQLite does not wait for this lock itself
            if "BUSY" not in error.sqlite_errorname or not left:
                raise
            time.sleep(_PAUSE)
    connection.execute("PRAGMA synchronous = NORMAL")
    connection.execute("PRAGMA wal_autocheckpoint = 0")


_STORES: dict[Path, Store] = {}


def at(path: Path) -> Store:
    """Return this process's only `Store` for the path."""
    if path in _STORES:
        return _STORES[path]
    store = _STORES.setdefault(path, Store(path))
    atexit.register(_fold_in, store)
    if hasattr(os, "register_at_fork"):  # SQLite's locks do not survive a fork
        os.register_at_fork(
            before=store.close_and_hold,
            after_in_parent=lambda: store.lock.release(),
            after_in_child=lambda: setattr(store, "lock", threading.RLock()),
        )
    return store


def _fold_in(store: Store) -> None:
    """At exit, merge into the file any write-ahead log that workers have left, as they never close it.

    SQLite does that when the last connection closes, so this opens one and closes it.
    """
    if store.path.exists() and Path(f"{store.path}-wal").exists():
        with suppress(CacheError):
            store.find(b"", 0)
    store.close()
