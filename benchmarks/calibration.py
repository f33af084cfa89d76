"""Coverage and ranks of `auto` on every task, over the number, layout and noise of the readings. It can be resumed."""

import json
import warnings

import numpy as np

import pgd
from benchmarks.common import FOLDER, fresh_cases, least_scale, publish, quick_problems
from pgd.commands.cli import keep_freed_memory
from pgd.inference.auto import choose_settings
from pgd.inference.candidates import TRIED_NOISE
from pgd.inference.engine import Engine
from pgd.metrics.scoreboard import Scoreboard
from pgd.reporting.tables import Table
from pgd.storage.files import write_whole

LAYOUTS = {
    "20": (20, "random"),
    "50": (50, "random"),
    "500": (500, "random"),
    "2,000": (2000, "random"),
    "lines": (500, "lines"),
}
DRAWS, CASES, DIRECT_CASES = 4, 4, 24
SEED = 4  # of cases that serve this table alone


def measure(name: str, task: str, layout: str, noisy: bool) -> dict[str, list[float]]:
    """For each continuous field: its coverage with standard error, and the share of nodes whose truth is of outermost
    rank among the draws, over the share expected. The draws are independent, so that all ranks should be as likely.
    """
    path = FOLDER / "calibration" / f"{name}-{task}-{layout}-{noisy}.json"
    if path.exists():
        return json.loads(path.read_text())
    prior, dataset, (count, shape) = pgd.load_prior(name), fresh_cases(name, DIRECT_CASES, SEED), LAYOUTS[layout]
    problem = dataset.problem
    noise = TRIED_NOISE * noisy * least_scale(prior, problem.observed(task))
    typical = pgd.ObservedCases(dataset, task, count, noise, layout=shape)[0][0].readings
    settings = choose_settings(problem, task, prior, typical, draws=DRAWS, antithetic=False)
    cases = CASES if settings.stepping else DIRECT_CASES
    items = pgd.ObservedCases(dataset, task, count, noise, cases, 0, shape, cases if count > 500 else cases // 2)
    results, board = Engine(prior, problem, settings).beside_truth(list(items)), Scoreboard()  # type: ignore[call-overload]
    for result in results:
        board.update(result)
    found, metrics = {}, board.compute()
    for field in (own for own in problem.fields if f"coverage90/{own}" in metrics):
        draws, truth = (np.stack([getattr(own, kind)[field] for own in results]) for kind in ("samples", "truth"))
        outermost = ((truth < draws.min(1)) | (truth > draws.max(1)))[np.ptp(draws, 1) > 0].mean()
        found[field] = [
            *(metrics[f"{kind}coverage90/{field}"] for kind in ("", "stderr/")),
            outermost * (DRAWS + 1) / 2,
        ]
    write_whole(path, json.dumps(found))
    return found


def cell(found: dict[str, list[float]]) -> str:
    """The coverage of the field that is furthest from 90 %, marked if it lies two standard errors outside 85-95 %."""
    coverage, error, _ = max(found.values(), key=lambda own: abs(own[0] - 0.9))
    missed = any(abs(own[0] - 0.9) > 0.05 + 2 * own[1] for own in found.values())
    return f"{100 * coverage:.0f}±{100 * error:.0f}" + "!" * missed


if __name__ == "__main__":
    keep_freed_memory()
    warnings.simplefilter("ignore")
    rows = []
    for name in quick_problems():
        for task in pgd.load_prior(name).problem().tasks[:2]:
            found = {layout: [measure(name, task, layout, noisy) for noisy in (False, True)] for layout in LAYOUTS}
            ranks = [own[2] for pair in found.values() for fields in pair for own in fields.values()]
            rows.append(
                [
                    f"{name} {task}",
                    *(" / ".join(map(cell, pair)) for pair in found.values()),
                    f"{min(ranks):.1f} to {max(ranks):.1f}",
                ]
            )
            print(*rows[-1], flush=True)
    publish("calibration", Table("Coverage (%), exact / noisy", ["task", *LAYOUTS, "outermost ranks"], rows))
