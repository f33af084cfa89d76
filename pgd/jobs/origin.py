"""Notes in a prior how its data was laid out, so that results can go back on the same axes and times."""

from typing import Any

import numpy as np

from pgd.domain.times import to_days, to_json
from pgd.inference.file import Prior
from pgd.modules.data import FieldDataModule


def add_origin(prior: Prior, data: FieldDataModule, args: Any) -> str:
    dataset = data.dataset
    prior.file_layout = dataset.file_layout
    times: Any = [dataset.time(index) for index in range(len(dataset))]
    if None not in times:
        days = to_days(times)
        gaps = np.diff(np.unique(days))
        first, last = (to_json(times[index]) for index in (days.argmin(), days.argmax()))
        prior.training["times"] = {"first": first, "last": last, "step": float(np.median(gaps)) if len(gaps) else None}
    return ""
