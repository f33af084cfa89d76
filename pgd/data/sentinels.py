"""Numbers that stand for no value."""

import re
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

Missing = float | str | Sequence[float | str] | None
CUSTOMARY = re.compile(r"-?(9{3,}(\.(9+|25))?|8{4,}|7{4,}|3276[678]|65535|214748364[78]|1e\+[1-9]\d)|-1000+")
SHORT = re.compile(r"-?99(\.9+)?|-9\.9+")
HUGE = 1e20  # a lone value this large is taken for a mark of a gap, as CMIP's 1e20 is


@dataclass
class Gaps:
    """The user's `--missing`: numbers, and words. The word `none` says that every number is a value."""

    numbers: list[float]
    words: list[str]

    @classmethod
    def parse(cls, missing: Missing) -> "Gaps":
        gaps = cls([], [])
        for item in np.ravel(np.asarray([] if missing is None else missing, object)):
            try:
                gaps.numbers.append(float(item))
            except ValueError:
                gaps.words.append(str(item).strip().lower())
        return gaps

    def among(self, values: np.ndarray) -> np.ndarray:
        """To single precision, in which many files hold the number that the user typed."""
        marked = np.zeros(values.shape, bool)
        for number in self.numbers:
            marked |= np.abs(values - number) <= 1e-7 * abs(number)
        return marked

    def suspect(self, values: np.ndarray) -> float | None:
        """The lowest or highest value, if it is a customary mark of a gap and lies far from all the others."""
        values = values[np.isfinite(values)]
        if "none" in self.words or not len(values):
            return None
        for end in (values.min(), values.max()):
            text = f"{end:.6g}" if abs(end) >= 1e10 or end % 1 else f"{end:.0f}"
            # Among many values that are as huge, as densities of particles are, the largest marks nothing.
            if abs(end) >= HUGE and len(np.unique(values[np.abs(values) > abs(end) / 100])) <= 3:
                return float(text)
            if CUSTOMARY.fullmatch(text) or SHORT.fullmatch(text):
                rest = np.unique(values[values != end])
                if not len(rest):
                    apart = end <= -999
                else:  # the middle half is safe from a second kind of mark
                    low, high = np.quantile(rest, [0.25, 0.75])
                    apart = np.abs(rest - end).min() > 2.5 * (high - low) + 0.1 * abs(end)
                if apart and (len(rest) >= 5 or CUSTOMARY.fullmatch(text)):
                    return float(text)
        return None
