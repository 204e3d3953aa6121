"""The records of a global search, and the distinct optima among them."""

import bisect

import numpy as np

from pyomo_procopt._arrays import Floats
from pyomo_procopt.methods.result import Status
from pyomo_procopt.search.starts import Record

#: Objectives that differ by more than this, relatively, belong to distinct optima.
_SAME_OBJECTIVE = 1e-6


class Ledger:
    """Records arrive in any order, and are judged in that of their keys 0, 1, 2 and so on. So the
    verdicts do not depend on which worker was faster."""

    def __init__(self, sense: float, ranges: Floats, tolerance: float) -> None:
        self.records: dict[int, Record] = {}
        #: For each optimum, by the key of the first record to find it, the starts that led there.
        self.optima: dict[int, list[int]] = {}
        #: Of all records, the one to report.
        self.best: Record | None = None
        #: The best feasible point at which a start failed.
        self.best_failure: Record | None = None
        self._sense, self._tolerance, self._judged = sense, tolerance, 0
        self._units = np.where(ranges > 0, np.minimum(ranges, 1.0), 1.0)
        self._by_mean: list[tuple[float, int]] = []

    def add(self, key: int, record: Record) -> None:
        self.records[key] = record
        while self._judged in self.records:
            self._judge(self._judged)
            self._judged += 1

    def close(self) -> None:
        """Judge the records that still wait for earlier ones."""
        for key in sorted(key for key in self.records if key >= self._judged):
            self._judge(key)
            self._judged = key + 1

    def ranked(self) -> list[tuple[Record, list[int]]]:
        pairs = [(self.records[key], starts) for key, starts in self.optima.items()]
        return sorted(pairs, key=lambda pair: self.cost(pair[0]))

    def cost(self, record: Record) -> float:
        return np.inf if record.objective is None else self._sense * record.objective

    def _judge(self, key: int) -> None:
        record = self.records[key]
        if record.status.solved:
            if record.same_as is None:
                record.same_as = self._match(key, record)
            self.optima.setdefault(record.same_as, []).append(record.start)
        elif record.feasible and record.vectors is not None:
            if self.best_failure is None or self.cost(record) < self.cost(self.best_failure):
                self.best_failure = record
        if record.same_as == key:
            bisect.insort(self._by_mean, (self._mean(self._place(record)), key))
        if record.same_as in (None, key):
            if self.best is None or self._rank(record) < self._rank(self.best):
                self.best = record
        if not (record.same_as == key or record is self.best or record is self.best_failure):
            record.vectors = None

    def _rank(self, record: Record) -> tuple[int, float]:
        """An unbounded start disproves every optimum. Among infeasible ends, the first stays."""
        if record.status is Status.UNBOUNDED:
            return 0, 0.0
        if record.feasible:
            return 1 if record.status.solved else 2, self.cost(record)
        return 3, 0.0

    def _match(self, key: int, record: Record) -> int:
        """Points that agree have nearly the same mean, so few optima need a look."""
        place, cost = self._place(record), self.cost(record)
        mean = self._mean(place)
        first, last = (
            bisect.bisect(self._by_mean, (mean + side * self._tolerance, side * np.inf))
            for side in (-1, 1)
        )
        for _, other in self._by_mean[first:last]:
            known = self.records[other]
            if abs(self.cost(known) - cost) <= _SAME_OBJECTIVE * max(1.0, abs(cost)):
                if np.abs(self._place(known) - place).max(initial=0) <= self._tolerance:
                    return other
        return key

    def _place(self, record: Record) -> Floats:
        """Differences in these are relative for large values, and absolute for small ones."""
        assert record.vectors is not None
        return np.asarray(np.arcsinh(record.vectors.x / self._units), float)

    @staticmethod
    def _mean(place: Floats) -> float:
        return float(place.sum()) / max(len(place), 1)
