"""Writes each proposal's best weight from `make compare-tune` as `tuned`, the last block of the problem's preset."""

import yaml

from benchmarks.cells import Cells
from pgd.inference.presets import weight_scale
from pgd.storage.presets import CONF

HEADING = "# The weight of `--guidance step` with the lowest validation error, from `python -m benchmarks.tuned`.\n"

if __name__ == "__main__":
    for (problem,), cells in Cells.load("tune").by("problem").items():
        tuned: dict[str, dict[str, float]] = {}
        for (task, sampler), trials in cells.by("task", "sampler").items():
            best = min(trials, key=lambda cell: sum(cell.case_errors(draw=True)))
            weight = best.config["coefficient_weight" if task == "forward" else "solution_weight"]
            tuned.setdefault(task, {})[sampler] = round(weight / weight_scale(best.config["steps"]), 2)
        path = CONF / "problems" / f"{problem}.yaml"
        block = yaml.safe_dump({"tuned": tuned}, default_flow_style=None, sort_keys=False, width=120)
        path.write_text(path.read_text().partition(HEADING)[0] + HEADING + block)
        print(problem, tuned)
