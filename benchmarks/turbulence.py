"""What limits the search on `kolmogorov`, from every second node with noise 1. It can be resumed.

`python -m benchmarks.turbulence [PRIOR ...]` adds a table of priors that were trained for fewer steps.
"""

import json
import re
import sys
from typing import Any

import numpy as np
from torch import Tensor

import pgd
from benchmarks.common import FOLDER, publish
from pgd.commands.cli import keep_freed_memory
from pgd.methods.auto import choose_settings
from pgd.methods.batch import Batch
from pgd.methods.engine import Engine
from pgd.methods.window import prepare
from pgd.reporting.tables import Estimate, Table
from pgd.sampling.randomness import CaseNoise, generator
from pgd.storage.files import write_whole

CASES = 4
VARIANTS: dict[str, dict[str, Any]] = {
    "auto": {},
    "the last stage alone, started at the truth": {"from_truth": True},
    "the best guess (--temperature 0)": {"temperature": 0.0},
    "the best guess, started at the truth": {"temperature": 0.0, "from_truth": True},
    "no reach beyond w0 (--lead 0)": {"lead": 0.0},
}


def started_at_truth(engine: Engine, cases: pgd.ObservedCases, index: int) -> Tensor:
    """`w0` from the last stage alone. No sampler may see the truth; this tells the search's share of the error."""
    case = cases[index][0]
    batch = Batch([case], [case.readings], engine.problem, engine.denoiser.fit)
    flow, search, stages = prepare(engine.settings, batch, 0, engine.denoiser.learner)
    stage, start = stages[-1], (cases.dataset.history(index)[-1:] - flow.mean) / flow.scale
    assert stage.time == -0.5, "the dataset's history ends half a time unit before w0"
    found = search.run(start, [stage], CaseNoise([generator(0, index)], 1), lambda: None)
    return flow.physical(flow.carry(found.particles[0], stage.time, 0.0))[0]


def errors(source: str, from_truth: bool = False, **options: Any) -> list[float]:
    prior, dataset, found = pgd.load_prior(source), pgd.FieldDataset("data/kolmogorov_test.h5"), []
    cases = pgd.ObservedCases(dataset, "inverse", noise=1.0, layout="stride2")
    settings = choose_settings(dataset.problem, "inverse", prior, draws=1, final_solve=False, **options)
    engine = Engine(prior, dataset.problem, settings)
    for index in range(CASES):
        case, truth = cases[index]
        w0 = started_at_truth(engine, cases, index).numpy() if from_truth else engine([case])[0].samples["w0"]
        found.append(float(np.linalg.norm(w0[0] - truth["w0"]) / np.linalg.norm(truth["w0"])))
    return found


def row(label: str, source: str, options: dict[str, Any]) -> list[Any]:
    path = FOLDER / "turbulence" / (re.sub(r"\W+", "-", f"{source} {label}") + ".json")
    if not path.exists():
        write_whole(path, json.dumps(errors(source, **options)))
    found = np.array(json.loads(path.read_text()))
    print(label, found.round(3), flush=True)
    return [label, Estimate(found.mean(), found.std(ddof=1) / len(found) ** 0.5)]


if __name__ == "__main__":
    keep_freed_memory()
    rows = [row(label, "kolmogorov", options) for label, options in VARIANTS.items()]
    publish("limits", Table("What limits the search", ["search", "error of w0"], rows))
    # A table of its own, so that a run without these priors leaves their rows on the results page.
    if rows := [row(f"{pgd.load_prior(path).training['steps']:,} steps", path, {}) for path in sys.argv[1:]]:
        publish("shorter", Table("Priors trained for less", ["prior", "error of w0"], rows))
