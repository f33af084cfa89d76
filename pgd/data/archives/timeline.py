"""The cases of files that have times: in order, and each time once."""

from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from pgd.data.archives.source import Source
from pgd.domain.times import Time, as_time, calendar_of, to_days, to_labels
from pgd.errors import counted, listed, require


@dataclass
class Timeline:
    """`cases` counts through all the files. `repeated` names the times that were there twice."""

    cases: list[int]
    times: list[Time]
    labels: list[str]
    repeated: list[str]

    def warnings(self, source: Source) -> list[str]:
        if not self.repeated:
            return []
        return [
            f"{source.path}: the data repeats {counted(len(self.repeated), 'time')}, as where files overlap after a "
            f"restart. The later copy is read ({listed(self.repeated, 5)})."
        ]


def find_timeline(sources: list[Source], same: Callable[[int, int], bool], sort: bool) -> Timeline | None:
    """A stretch of rising times that starts within another is a restart, and replaces the times that it repeats.

    Stretches that start together are separate runs, unless they are the `same` where they meet last.
    With `sort`, files that follow each other in time are put in that order.
    """
    if not all(source.times for source in sources):
        return None
    times = [time for source in sources for time in source.times or ()]
    calendars = {calendar_of(time) for time in times}
    if len(calendars) > 1:
        require(
            calendars == {"standard", "proleptic_gregorian"},
            f"{sources[0].path} and the other files count time in different calendars. Pass files of one kind.",
        )
        times = [as_time(time, calendar_of(times[0])) for time in times]
    tags = [tag for source in sources for tag in source.tags or [""] * source.cases]
    days = to_days(times)
    files = np.split(np.arange(len(times)), np.cumsum([source.cases for source in sources])[:-1])
    labels = [label + tag for label, tag in zip(to_labels(times), tags, strict=True)]
    if calendars == {None} and any((np.diff(days[file]) <= 0).any() for file in files):
        return Timeline(list(range(len(times))), times, labels, [])  # numbers in no order may be any parameter
    if sort and len({days[file[0]] for file in files}) == len(files):
        files.sort(key=lambda file: days[file[0]])
    stretches = [
        stretch.tolist()
        for file in files
        for stretch in ([file] if tags[file[0]] else np.split(file, np.flatnonzero(np.diff(days[file]) <= 0) + 1))
    ]
    kept: dict[str, tuple[int, float]] = {}  # by label: the case, and the start of its stretch
    repeated, runs = [], Counter[str]()
    for stretch in stretches:
        met, run = [case for case in stretch if labels[case] in kept], ""
        if met and days[stretch[0]] <= kept[labels[met[-1]]][1] and not same(met[-1], kept[labels[met[-1]]][0]):
            runs[labels[met[0]]] += 1
            run = f" run {runs[labels[met[0]]] + 1}"
        else:
            repeated += [labels[case] for case in met]
        kept |= {labels[case] + run: (case, days[stretch[0]]) for case in stretch}
    cases = [case for case, _ in kept.values()]
    return Timeline(cases, [times[case] for case in cases], list(kept), repeated)
