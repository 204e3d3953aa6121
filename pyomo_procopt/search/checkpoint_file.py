"""The file from which a global search resumes. docs/global-search.md describes the format."""

import base64
import contextlib
import dataclasses
import hashlib
import json
import math
import os
import time
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from pyomo_procopt._arrays import Floats, Ints
from pyomo_procopt.methods.result import Status
from pyomo_procopt.model.problem import ModelProblem
from pyomo_procopt.search.starts import Record, Vectors

_FORMAT, _VERSION = "pyomo-procopt multistart checkpoint", 1
#: The next save waits this many times as long as the last took.
_REST = 20
_REMEDY = "delete it to start afresh, or give another checkpoint_file"


class CheckpointFile:
    """Vectors are stored in the order of their components' names, which no release changes."""

    def __init__(self, path: str, problem: ModelProblem, settings: Mapping[str, Any]) -> None:
        self._path, self._problem, self._due = Path(path), problem, 0.0
        self._settings = json.loads(json.dumps(settings))
        names = [[one.name for one in part] for part in (problem.variables, problem.constraints)]
        self._columns, self._rows = (
            np.array(sorted(range(len(part)), key=part.__getitem__), np.int64) for part in names
        )
        self._names = [sorted(part) for part in names]

    def open(self, base: Floats) -> tuple[Floats, dict[int, Record]]:
        """The point that the search began at, and its records. Creates a missing file."""
        records: dict[int, Record] = {}
        stored = self._read() if self._path.exists() else None
        try:
            if stored is not None:
                self._compare_names_and_settings(stored)
                base = _decoded(stored["base"], self._columns)
                records = {int(key): self._record(one) for key, one in stored["records"].items()}
                marks = {name: _decoded(text) for name, text in stored["marks"].items()}
        except (KeyError, TypeError, AttributeError, _Malformed):
            raise self._refusal("is damaged") from None
        self._base, self._marks = base, self._fingerprint(base)
        if stored is not None:
            self._compare_marks(marks)
        try:
            self._write(records)
        except OSError as error:
            raise ValueError(
                f"checkpoint_file {self._path} cannot be written ({error.strerror}); give another"
            ) from None
        return base, records

    def save_if_due(self, records: Mapping[int, Record]) -> None:
        if time.perf_counter() >= self._due:
            self.save(records)

    def save(self, records: Mapping[int, Record]) -> None:
        """A full disk must not cost the search its result, so it only sets `trouble`."""
        began, self.trouble = time.perf_counter(), ""
        try:
            self._write(records)
        except OSError as error:
            self.trouble = f"The checkpoint file could not be written: {error.strerror}."
        self._due = began + (1 + _REST) * (time.perf_counter() - began)

    def _write(self, records: Mapping[int, Record]) -> None:
        content = {
            "names": _digest(json.dumps(self._names).encode()),
            "settings": self._settings,
            "base": _encoded(self._base[self._columns]),
            "marks": {name: _encoded(numbers) for name, numbers in self._marks.items()},
            "records": {key: self._entry(record) for key, record in records.items()},
        }
        body = json.dumps(content, allow_nan=False).encode()
        head = json.dumps({"format": _FORMAT, "version": _VERSION, "sha256": _digest(body)})
        draft = self._path.with_name(f"{self._path.name}.{os.getpid()}.part")
        try:
            with draft.open("wb") as file:
                file.write(b"%s\n%s\n" % (head.encode(), body))
                file.flush()
                os.fsync(file.fileno())
            draft.replace(self._path)
        finally:
            with contextlib.suppress(OSError):
                draft.unlink()

    def _read(self) -> Any:
        if not self._path.is_file():
            raise ValueError(f"checkpoint_file {self._path} is not a file; give another")
        try:
            with self._path.open("rb") as file:
                head = json.loads(file.readline(500))
                is_ours = head["format"] == _FORMAT
                version, digest, body = head["version"], head["sha256"], file.read().rstrip()
        except OSError as error:
            raise self._refusal(f"cannot be read ({error.strerror})") from None
        except (ValueError, KeyError, TypeError):
            is_ours = False
        if not is_ours:
            raise ValueError(
                f"checkpoint_file {self._path} is damaged, or is no checkpoint; give another, or "
                "delete it if it was one"
            )
        if version != _VERSION:
            raise self._refusal(f"has version {version!r}, and this release reads {_VERSION}")
        with contextlib.suppress(ValueError):
            if digest == _digest(body):
                return json.loads(body)
        raise self._refusal("is damaged")

    def _fingerprint(self, base: Floats) -> dict[str, Floats]:
        """Bounds, and the functions at the first point and at two more within the bounds."""
        problem, columns, rows = self._problem, self._columns, self._rows
        lower, upper, anchor = problem.x_lower[columns], problem.x_upper[columns], base[columns]
        anchor = np.clip(np.nan_to_num(anchor), lower, upper)
        reach = 1 + np.abs(anchor)
        near, far = np.maximum(lower, anchor - reach), np.minimum(upper, anchor + reach)
        shares = (1 + np.arange(len(columns))) * (math.sqrt(5) - 1) / 2 % 1
        x, objectives, bodies = problem.x_start.copy(), [problem.sense], []
        for probe in (anchor, near + shares * (far - near), far - shares * (far - near) / 2):
            x[columns] = probe
            with np.errstate(all="ignore"):
                f, c = problem.values(x)
            objectives.append(f)
            bodies.append(c[rows])
        return {
            "variables": np.column_stack([lower, upper]),
            "constraints": np.column_stack([problem.c_lower[rows], problem.c_upper[rows], *bodies]),
            "objective": np.array([objectives]),
        }

    def _compare_names_and_settings(self, stored: Any) -> None:
        if stored["names"] != _digest(json.dumps(self._names).encode()):
            raise self._refusal("is from another model, with other variables or constraints")
        for name in sorted(stored["settings"].keys() | self._settings.keys()):
            old, new = (
                one.get(name, "its default") for one in (stored["settings"], self._settings)
            )
            if old != new:
                values = "" if name == "variables" else f" ({old}, not {new})"
                raise self._refusal(f"was made with another value of the option {name}{values}")

    def _compare_marks(self, stored: dict[str, Floats]) -> None:
        labels = [*self._names, ["the objective"]]
        for (kind, marks), names in zip(self._marks.items(), labels, strict=True):
            if kind not in stored or stored[kind].size != marks.size:
                raise self._refusal("is damaged")
            old = stored[kind].reshape(marks.shape)
            same = np.isclose(old, marks, rtol=1e-9, atol=1e-12, equal_nan=True).all(axis=1)
            if not same.all():
                raise self._refusal(f"is from another model: {names[same.argmin()]} differs")

    def _entry(self, record: Record) -> dict[str, Any]:
        entry = vars(record) | {"status": record.status.value}
        entry["objective"], entry["violation"] = str(record.objective), str(record.violation)
        if record.vectors is not None:
            pairs = zip(record.vectors, self._orders(), strict=True)
            entry["vectors"] = [_encoded(vector[order]) for vector, order in pairs]
        if record.reached is not None:
            entry["reached"] = _encoded(record.reached[self._columns])
        return entry

    def _record(self, entry: dict[str, Any]) -> Record:
        try:
            record = Record(**entry)
            vectors, reached, objective = entry["vectors"], entry["reached"], entry["objective"]
            return dataclasses.replace(
                record,
                status=Status(entry["status"]),
                objective=None if objective == "None" else float(objective),
                violation=float(entry["violation"]),
                vectors=vectors and Vectors(*map(_decoded, vectors, self._orders())),
                reached=None if reached is None else _decoded(reached, self._columns),
            )
        except ValueError:
            raise _Malformed from None

    def _orders(self) -> tuple[Ints, ...]:
        return self._columns, self._rows, self._columns, self._columns

    def _refusal(self, cause: str) -> ValueError:
        return ValueError(f"checkpoint_file {self._path} {cause}; {_REMEDY}")


class _Malformed(Exception):
    pass


def _digest(data: bytes) -> str:
    return hashlib.sha256(data).hexdigest()


def _encoded(numbers: Floats) -> str:
    return base64.b64encode(numbers.astype("<f8").tobytes()).decode()


def _decoded(text: str, order: Ints | None = None) -> Floats:
    try:
        numbers = np.frombuffer(base64.b64decode(text), "<f8").astype(float)
        if order is not None:
            numbers[order] = numbers.reshape(len(order)).copy()
    except ValueError:
        raise _Malformed from None
    return numbers
