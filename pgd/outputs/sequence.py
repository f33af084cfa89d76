"""The order of the cases in the results: by time if each has one of its own, and otherwise as they were given."""

from collections.abc import Iterable
from typing import Any

from pgd.domain import Time, calendar_of, to_labels


class CaseSequence:
    """`indices` are the cases' numbers in that order, and `labels` their times or names, under this `heading`."""

    def __init__(self, cases: Iterable[Any]) -> None:
        """Each of the `cases` has an `index`, a `name` and a `time`."""
        entries = [(case.time, case.index, case.name) for case in cases]
        times = {time for time, _, _ in entries if time is not None}
        self.times: list[Time] | None = sorted(times) if len(times) == len(entries) else None
        entries = sorted(entries) if self.times else entries
        self.indices, self.names = [entry[1] for entry in entries], [entry[2] for entry in entries]
        self.heading, self.labels = "case", list[str | float](self.names)
        if self.times:
            self.heading, self.labels = "time", [*(to_labels(self.times) if calendar_of(self.times[0]) else self.times)]

    def __len__(self) -> int:
        return len(self.indices)
