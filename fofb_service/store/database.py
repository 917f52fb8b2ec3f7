"""The SQLite store: settings, every gain set that was loaded, and the audit trail.

Each call is one transaction on a connection of its own, and is on the disk when it returns.
"""

import hashlib
import io
import json
import sqlite3
import time
import zipfile
from collections.abc import Iterator, Mapping, Sequence
from contextlib import closing, contextmanager
from dataclasses import asdict, astuple, dataclass, replace
from pathlib import Path
from typing import Any, Self

import numpy as np

from ..analysis import Figures
from ..config import Plane
from ..design import read_gain_file, write_gain_file
from ..errors import FofbError
from ..machine import Dynamics, RingPlane
from .gated_gains import GatedGains
from .settings import Settings

FILE_NAME = "fofb.sqlite"
# A program can repeat a refused write, or the write of a waveform, without end. The audit trail
# keeps this many of the latest from each source, and this many from all of them together.
KEPT_OF_A_KIND, KEPT_OF_ALL_KINDS = 2_000, 20_000
LONG_TEXT = 200

# Migration n takes the schema from version n to n + 1. Released ones never change.
MIGRATIONS = [
    """
    CREATE TABLE state (key TEXT PRIMARY KEY, value TEXT NOT NULL);
    CREATE TABLE matrices (hash TEXT PRIMARY KEY, npz BLOB NOT NULL);
    CREATE TABLE gain_sets (
        plane TEXT NOT NULL, id TEXT NOT NULL, matrix TEXT NOT NULL REFERENCES matrices,
        facts TEXT NOT NULL, gain_file BLOB NOT NULL, PRIMARY KEY (plane, id));
    CREATE TABLE loads (
        number INTEGER PRIMARY KEY, plane TEXT NOT NULL, id TEXT NOT NULL, time REAL NOT NULL,
        who TEXT NOT NULL, how TEXT NOT NULL, before INTEGER REFERENCES loads,
        ran INTEGER NOT NULL);
    CREATE TABLE audit (
        number INTEGER PRIMARY KEY, time REAL NOT NULL, user TEXT NOT NULL, host TEXT NOT NULL,
        address TEXT NOT NULL, name TEXT NOT NULL, value TEXT NOT NULL, ok INTEGER NOT NULL,
        outcome TEXT NOT NULL);
    """,
    """
    CREATE TABLE setbacks (
        plane TEXT NOT NULL, matrix_id TEXT NOT NULL, what TEXT NOT NULL,
        PRIMARY KEY (plane, matrix_id));
    CREATE TABLE audit_limited (number INTEGER PRIMARY KEY REFERENCES audit, kind TEXT NOT NULL);
    CREATE INDEX audit_limited_by_kind ON audit_limited (kind, number);
    """,
    # No table changes. But an earlier release would take a machine whose devices differ for damage.
    "SELECT 1",
    # Likewise for arrays whose delays differ, and for the gain files of such arrays or two rates.
    "SELECT 1",
]
ADDED_FIGURES = ("matrix_peak_db",)
"""The figures that are stored apart from the others. An earlier release with the same schema takes
a figure that it does not know for damage, but passes over a fact that it does not know."""


class NewerStoreError(FofbError):
    """A later release wrote the store."""


@dataclass(frozen=True)
class AuditEntry:
    time: float
    user: str
    host: str
    address: str
    name: str
    value: str
    ok: bool
    outcome: str

    @property
    def limited_kind(self) -> str | None:
        """Return the entry's limited part of the audit trail, or None if it is kept for good."""
        if self.address and not self.ok:
            return f"refused {self.address}"
        return f"{self.name} {self.address}" if len(self.value) > LONG_TEXT else None

    def shortened(self) -> Self:
        """Return the entry with its texts cut short, as a client may send them at any length."""
        value = self.value if self.ok else self.value[:LONG_TEXT]
        user, host = self.user[:LONG_TEXT], self.host[:LONG_TEXT]
        return replace(self, user=user, host=host, value=value, outcome=self.outcome[:2000])


@dataclass(frozen=True)
class Load:
    number: int
    plane: Plane
    id: str
    time: float
    who: str
    how: str
    before: int | None
    """The load that ROLLBACK returns to from this one."""
    ran: bool
    """Whether the DSP has been seen to run the set. It is False while the load is only intended."""


class Store:
    """This class reads and writes the SQLite file.

    Its methods raise `sqlite3.Error` for trouble with the file itself.
    """

    def __init__(self, state_dir: Path, read_only: bool = False) -> None:
        self.path = state_dir / FILE_NAME
        self._mode = "ro" if read_only else "rwc"
        self.generation = 0
        """A count that rises each time the store is found empty and made afresh."""

    @contextmanager
    def _transaction(self) -> Iterator[sqlite3.Connection]:
        uri = f"{self.path.absolute().as_uri()}?mode={self._mode}"
        with closing(sqlite3.connect(uri, uri=True, timeout=2)) as db:
            db.execute("PRAGMA synchronous = EXTRA")
            (version,) = db.execute("PRAGMA user_version").fetchone()
            if version > len(MIGRATIONS):
                raise NewerStoreError(
                    f"{self.path} has schema {version}, but this release knows only up to "
                    f"{len(MIGRATIONS)}: upgrade, or choose another state_dir"
                )
            # What `fofb history` reads is alike in every version, so it migrates nothing.
            due = [] if self._mode == "ro" else MIGRATIONS[version:]
            for number, script in enumerate(due, version + 1):
                db.executescript(f"BEGIN; {script}; PRAGMA user_version = {number}; COMMIT")
            self.generation += version == 0
            with db:
                yield db

    def check(self, thorough: bool) -> None:
        with self._transaction() as db:
            db.execute("SELECT count(*) FROM state")
            if thorough and (verdict := db.execute("PRAGMA quick_check(1)").fetchone()[0]) != "ok":
                raise sqlite3.DatabaseError(" ".join(verdict.split()))

    def get(self, key: str) -> str | None:
        with self._transaction() as db:
            row = db.execute("SELECT value FROM state WHERE key = ?", [key]).fetchone()
        return row[0] if row else None

    def put(self, key: str, value: str) -> None:
        with self._transaction() as db:
            db.execute("INSERT OR REPLACE INTO state VALUES (?, ?)", [key, value])

    def add_audit(self, entries: Sequence[AuditEntry]) -> None:
        with self._transaction() as db:
            for entry in entries:
                row = db.execute("INSERT INTO audit VALUES (NULL,?,?,?,?,?,?,?,?)", astuple(entry))
                if kind := entry.limited_kind:
                    db.execute("INSERT INTO audit_limited VALUES (?, ?)", [row.lastrowid, kind])
            if kinds := {entry.limited_kind for entry in entries} - {None}:
                for kind in kinds:
                    _prune_audit(db, "kind = ?", [kind], KEPT_OF_A_KIND)
                _prune_audit(db, "TRUE", [], KEPT_OF_ALL_KINDS)

    def audit(self, limit: int) -> list[AuditEntry]:
        """Return the latest entries, oldest first."""
        with self._transaction() as db:
            rows = db.execute("SELECT * FROM audit ORDER BY number DESC LIMIT ?", [limit])
            return [AuditEntry(*row[1:]) for row in rows][::-1]

    def writers(
        self, names: Sequence[str], start: float, end: float
    ) -> list[tuple[float, str, str]]:
        """List the time, PV and user@address of each accepted write to these PVs, in order."""
        query = (
            "SELECT time, name, user || '@' || address FROM audit WHERE ok AND time BETWEEN ? "
            f"AND ? AND name IN ({','.join('?' * len(names))}) ORDER BY number"
        )
        with self._transaction() as db:
            return db.execute(query, [start, end, *names]).fetchall()

    def loads(self, plane: Plane, limit: int = -1) -> list[Load]:
        """Return the plane's loads that the DSP has been seen to run, latest first."""
        with self._transaction() as db:
            return _loads(db, "plane = ? AND ran", [plane], limit)

    def load_before(self, load: Load) -> Load | None:
        with self._transaction() as db:
            return next(iter(_loads(db, "number = ?", [load.before])), None)

    def intend_load(
        self, plane: Plane, gated: GatedGains, who: str, how: str, back_to: Load | None = None
    ) -> None:
        """Record a set before the DSP gets it, so that no crash leaves an unknown one running."""
        gain_file, matrix = io.BytesIO(), io.BytesIO()
        write_gain_file(gain_file, {plane: gated.gains})
        arrays = gated.machine.to_arrays()
        np.savez(matrix, allow_pickle=False, **arrays)
        digest = hashlib.sha256(b"".join(array.tobytes() for array in arrays.values())).hexdigest()
        figures = asdict(gated.figures)
        added = {name: figures.pop(name) for name in ADDED_FIGURES}
        facts = {
            "settings": gated.settings.as_dict(),
            "parameters": gated.parameters,
            "conditions": gated.conditions,
            "figures": figures,
            "added_figures": added,
        }
        with self._transaction() as db:
            db.execute("INSERT OR IGNORE INTO matrices VALUES (?, ?)", [digest, matrix.getvalue()])
            db.execute(
                "INSERT OR REPLACE INTO gain_sets VALUES (?, ?, ?, ?, ?)",
                [plane, gated.gains.id, digest, json.dumps(facts), gain_file.getvalue()],
            )
            _add_load(db, plane, gated.gains.id, who, how, back_to)

    def confirm_load(self, plane: Plane, gains_id: str) -> bool:
        """Note that the DSP runs this set. Returns whether the store knows it."""
        with self._transaction() as db:
            if not db.execute(
                "SELECT 1 FROM gain_sets WHERE plane = ? AND id = ?", [plane, gains_id]
            ).fetchone():
                return False
            if [load.id for load in _loads(db, "plane = ?", [plane], 1)] != [gains_id]:
                if [load.id for load in _loads(db, "plane = ? AND ran", [plane], 1)] == [gains_id]:
                    return True
                _add_load(db, plane, gains_id, "", "found running", None)
            db.execute(
                "UPDATE loads SET ran = 1 WHERE NOT ran AND "
                "number = (SELECT max(number) FROM loads WHERE plane = ?)",
                [plane],
            )
            return True

    def setbacks(self, plane: Plane) -> dict[str, str]:
        """Return what went wrong with each matrix that the reload may not bring back, by its id."""
        with self._transaction() as db:
            return dict(db.execute("SELECT matrix_id, what FROM setbacks WHERE plane = ?", [plane]))

    def replace_setbacks(self, plane: Plane, setbacks: Mapping[str, str]) -> None:
        with self._transaction() as db:
            db.execute("DELETE FROM setbacks WHERE plane = ?", [plane])
            rows = [(plane, *item) for item in setbacks.items()]
            db.executemany("INSERT INTO setbacks VALUES (?, ?, ?)", rows)

    def facts(self, plane: Plane, gains_id: str) -> dict[str, dict[str, object]]:
        """Return a set's settings, parameters, conditions and figures, without its matrices."""
        with self._transaction() as db:
            query = "SELECT facts FROM gain_sets WHERE plane = ? AND id = ?"
            return _read_facts(db.execute(query, [plane, gains_id]).fetchone()[0])

    def measurements_in_use(self, plane: Plane) -> set[str]:
        """Return the names of the files that stored gain sets were designed for."""
        with self._transaction() as db:
            rows = db.execute("SELECT facts FROM gain_sets WHERE plane = ?", [plane])
            settings = [json.loads(facts)["settings"] for (facts,) in rows]
        return {
            Path(each.get(key, "")).name for each in settings for key in ("measurement", "matrix")
        }

    def gated_gains(self, plane: Plane, gains_id: str) -> GatedGains:
        """Return the set whose id starts with `gains_id`."""
        with self._transaction() as db:
            rows = db.execute(
                "SELECT id, facts, gain_file, npz FROM gain_sets JOIN matrices ON matrix = hash "
                "WHERE plane = ? AND substr(id, 1, ?) = ? LIMIT 2",
                [plane, len(gains_id), gains_id.lower()],
            ).fetchall()
        if len(rows) != 1 or len(gains_id) < 4:
            problem = "more digits are needed for" if rows else "the store has no"
            raise FofbError(f"{problem} gain set {gains_id!r} of plane {plane}")
        whole_id, facts, gain_file, matrix = rows[0]
        try:
            facts = _read_facts(facts)
            parameters = facts["parameters"]
            # In the first format, only the parameters hold the dynamics.
            dynamics = Dynamics.from_keys(parameters, parameters["sample_rate_hz"]).to_json()
            with np.load(io.BytesIO(matrix), allow_pickle=False) as arrays:
                machine = RingPlane.from_arrays({"dynamics": dynamics} | dict(arrays))
            gains = read_gain_file(io.BytesIO(gain_file))[plane]
            if gains.id != whole_id:
                raise ValueError("its content does not match its id")
            machine = replace(machine, decimation=gains.decimation)
            settings, figures = Settings.from_dict(facts["settings"]), Figures(**facts["figures"])
            return GatedGains(gains, settings, machine, parameters, facts["conditions"], figures)
        except (ValueError, KeyError, TypeError, EOFError, zipfile.BadZipFile) as error:
            raise FofbError(f"gain set {whole_id} is damaged in the store ({error})") from error


def _read_facts(text: str) -> dict[str, dict[str, Any]]:
    """Return a gain set's facts, with all its figures together."""
    facts = dict(json.loads(text))
    facts["figures"] |= facts.pop("added_figures", {})
    return facts


def _prune_audit(db: sqlite3.Connection, where: str, values: list[object], keep: int) -> None:
    query = f"SELECT number FROM audit_limited WHERE {where} ORDER BY number DESC LIMIT -1 OFFSET ?"
    numbers = db.execute(query, [*values, keep]).fetchall()
    for table in ("audit", "audit_limited"):
        db.executemany(f"DELETE FROM {table} WHERE number = ?", numbers)


def _loads(db: sqlite3.Connection, where: str, values: list[object], limit: int = 1) -> list[Load]:
    query = f"SELECT * FROM loads WHERE {where} ORDER BY number DESC LIMIT ?"
    return [Load(*row) for row in db.execute(query, [*values, limit])]


def _add_load(
    db: sqlite3.Connection, plane: Plane, gains_id: str, who: str, how: str, back_to: Load | None
) -> None:
    """Insert a load that has not yet run, with the load that ROLLBACK would return to.

    Loads form a stack: a rollback pops it, and loading the running set again leaves it as it is.
    """
    before = back_to.before if back_to else None
    if not back_to:
        for top in _loads(db, "plane = ? AND ran", [plane]):
            before = top.before if top.id == gains_id else top.number
    db.execute(
        "INSERT INTO loads VALUES (NULL, ?, ?, ?, ?, ?, ?, 0)",
        [plane, gains_id, time.time(), who, how, before],
    )
