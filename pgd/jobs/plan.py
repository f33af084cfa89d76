"""What a prediction will do with each case, found before any work so that it can be refused, printed and stored."""

from collections import Counter
from typing import Any

from pgd.errors import counted, require
from pgd.inference import Case, Choice, Recovery

MOST_NOTES = 5  # lines on the methods; predictions.h5 has them all


class Plan:
    """`methods` lists each distinct choice with its number of cases, and `readings` is the most that a case has."""

    def __init__(self, recovery: Recovery, cases: Any, batch_size: int | None) -> None:
        require(batch_size is None or batch_size > 0, "--batch_size must be positive.")
        counts, largest = Counter[Choice](), dict[Choice, Case]()
        for index in range(len(cases)):
            case = cases[index][0]
            counts[choice := recovery.choose(case)] += 1
            largest[choice] = max(largest.get(choice, case), case, key=lambda case: len(case.readings))
        wanted = batch_size and min(batch_size, len(cases))
        self.batch_size = min(recovery.batch_size(case, wanted) for case in largest.values())
        self.readings = max(len(case.readings) for case in largest.values())
        self.methods: list[dict[str, Any]] = [
            {"method": choice.method, "settings": choice.settings.plain(), "reason": choice.reason, "cases": count}
            for choice, count in counts.most_common()
        ]
        dated = [cases[index][0] for index in range(1 if cases[0][0].time is None else len(cases))]
        times = recovery.prior.background.describe_times(dated, recovery.choose(dated[0]).uses_time)
        self.notes = [times] if times else []
        for choice, count in counts.most_common(MOST_NOTES):
            method = f"{choice.method} ({choice.settings.describe()})"
            self.notes.append(f"method: {method} for {counted(count, 'case')}: {choice.reason}")
        if len(counts) > MOST_NOTES:
            self.notes.append("The other cases' methods and reasons are in predictions.h5.")

    @property
    def settings(self) -> dict[str, Any]:
        """None where the cases differ."""
        first, *others = (method["settings"] for method in self.methods)
        return {key: value if all(other[key] == value for other in others) else None for key, value in first.items()}

    @property
    def uniform(self) -> bool:
        return all(method["settings"] == self.methods[0]["settings"] for method in self.methods)
