"""What it costs to write a prediction's files and its page, from draws of white noise, which compress worst.

python -m benchmarks.outputs
"""

import json
import resource
import tempfile
import time
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

import numpy as np

from pgd.domain import Domain, Grid, Mesh
from pgd.domain.base import ON_THE_GLOBE
from pgd.domain.times import from_days
from pgd.inference.cases import CaseResult, Readings
from pgd.outputs.files import write_files
from pgd.outputs.sequence import CaseSequence
from pgd.outputs.statistics import Request, Statistics, plain_layout
from pgd.reporting.fields import field_panels
from pgd.reporting.figures import to_bytes
from pgd.reporting.series import Slider

DRAWS = 8


def square_mesh(side: int) -> Mesh:
    index = np.arange(side**2).reshape(side, side)
    boxes = np.stack([index[:-1, :-1], index[1:, :-1], index[1:, 1:], index[:-1, 1:]], -1).reshape(-1, 4)
    return Mesh(Grid((side, side)).positions().numpy(), np.vstack([boxes[:, :3], boxes[:, [0, 2, 3]]]))


def measure(domain: Domain, count: int, folder: Path) -> str:
    rng, times = np.random.default_rng(0), from_days(np.arange(count) / 4, "standard")
    readings = Readings(np.zeros(1, int), domain.positions().numpy()[:1], np.zeros(1), np.zeros(1))
    blank = CaseResult(0, "0", domain, ("u",), readings, {}, np.ones((DRAWS, 1)), {}, {})
    cases = [replace(blank, index=index, time=when) for index, when in enumerate(times)]

    def results() -> Iterator[CaseResult]:
        for case in cases:
            yield replace(case, samples={"u": rng.random((DRAWS, *domain.shape), np.float32)})

    def follow(result: CaseResult, case: dict[str, Statistics]) -> None:
        series.add(1, {"u": case["u"].maps}, request.curves(case))

    request, started = Request(domain, ("u",), {}, plain_layout(domain)), time.process_time()
    page = len(to_bytes(field_panels(next(results())))) * 4 / 3
    series = Slider(next(results()), ["u"], times)
    drawn = time.process_time()
    write_files(folder, request, CaseSequence(cases), results(), follow if count > 1 else None)
    page += len(json.dumps(series.content())) if count > 1 else 0
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e3
    return (
        f"{domain} nodes, {count} times: pictures {drawn - started:.1f} s, files {time.process_time() - drawn:.1f} s, "
        f"page {page / 1e6:.1f} MB, peak so far {peak:.0f} MB"
    )


def main() -> None:
    regional = Grid((53, 25), (130, 60), origin=(200, 15), units=ON_THE_GLOBE)
    globe = Grid((1440, 720), (360, 179.75), (True, False), (0, -89.875), units=ON_THE_GLOBE)
    for domain, count in ((regional, 146), (regional, 1460), (square_mesh(448), 1), (globe, 1)):
        with tempfile.TemporaryDirectory() as folder:
            print(measure(domain, count, Path(folder)), flush=True)


if __name__ == "__main__":
    main()
