"""Training beside that of an earlier checkout: does this one reach the other's validation loss in a share of its time?

    git worktree add ../released dce265c
    python -m benchmarks.training ../released

Each side runs `pgd.train` on one thread, with the CPU's time as its clock, so other work on the machine does not count.
It reads `data/rd2_train.h5` and `data/rd2_validation.h5`, which `make data-rd2` writes.
"""

import argparse
import json
import os
import subprocess
import sys
from pathlib import Path
from typing import Any, NamedTuple

import torch
from torch import Tensor

import pgd
from benchmarks.common import FOLDER, publish
from benchmarks.workers import THIS_CHECKOUT
from data_gen.__main__ import main as generate
from pgd.inference import Prior
from pgd.modules.prior import VALIDATION_SIGMAS
from pgd.numerics import generator
from pgd.reporting.tables import Table, mean_of

ON_CPU_TIME = (
    "import runpy, time; time.monotonic = time.process_time; runpy.run_module('pgd.train', run_name='__main__')"
)


class Run(NamedTuple):
    problem: str
    resolution: int
    minutes: dict[str, float]


RUNS = {
    "darcy": Run("darcy", 32, {"released": 3.0, "current": 1.35}),
    "rd2": Run("rd2", 128, {"released": 10.0, "current": 6.4}),
}


def dataset(run: Run, split: str, folder: Path) -> Path:
    path = folder / f"{run.problem}{'' if run.resolution == 128 else run.resolution}_{split}.h5"
    generate([run.problem, "--split", split, "--resolution", str(run.resolution), "--out", str(path), "--resume"])
    return path


def train(checkout: Path, data: Path, minutes: float, out: Path) -> None:
    """Leaves the CPU seconds of the whole command beside its prior."""
    environment = os.environ | {"PYTHONPATH": str(checkout.resolve()), "OMP_NUM_THREADS": "1", "WANDB_MODE": "disabled"}
    options = ["--data", str(data), "--minutes", str(minutes), "--out", str(out), "--trainer.accelerator", "cpu"]
    before = os.times()
    subprocess.run([sys.executable, "-P", "-c", ON_CPU_TIME, *options, "--overwrite"], env=environment, check=True)
    after = os.times()
    seconds = after.children_user + after.children_system - before.children_user - before.children_system
    (out / "cpu.json").write_text(json.dumps(seconds))


@torch.no_grad()
def losses(prior: Prior, judge: Prior, cases: Tensor) -> Tensor:
    """Each case's validation loss, `(N,)`. It is in the units of the `judge`, so that fits can be compared."""
    clean, own, fit = judge.fit.normalise(cases), prior.fit, judge.fit
    noise, levels = torch.randn(clean.shape, generator=generator(0)), []
    for sigma in VALIDATION_SIGMAS:
        noisy = own.normalise(cases) + sigma * noise
        denoised = torch.cat([prior.denoiser.eval()(rows, sigma) for rows in noisy.split(16)])
        error = fit.normalise(own.physical(denoised)) - clean
        levels.append((error / judge.denoiser.output_scale(torch.tensor([sigma]))).square().mean((1, 2, 3)))
    return torch.stack(levels).mean(0)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("checkout", type=Path)
    parser.add_argument("--data", type=Path, default=Path("data"))
    parser.add_argument("--problems", nargs="+", default=list(RUNS), choices=list(RUNS))
    parser.add_argument("--resume", nargs="*", default=[], choices=["released", "current"], help="use stored runs")
    given = parser.parse_args()
    current: list[list[Any]] = []
    compared: list[list[Any]] = []
    for run in map(RUNS.__getitem__, given.problems):
        folders = {side: FOLDER / side / f"train-{run.problem}" for side in run.minutes}
        for (side, out), checkout in zip(folders.items(), (given.checkout, THIS_CHECKOUT), strict=True):
            if not (side in given.resume and (out / "cpu.json").exists()):
                train(checkout, dataset(run, "train", given.data), run.minutes[side], out)
        cases = torch.stack(list(pgd.FieldDataset(dataset(run, "validation", given.data))))  # type: ignore[call-overload]
        old, new = map(pgd.load_prior, folders.values())
        before, now = (json.loads((out / "cpu.json").read_text()) for out in folders.values())
        theirs, ours = losses(old, old, cases), losses(new, old, cases)
        label, scores = f"{run.problem}, {run.resolution} x {run.resolution}", (theirs, ours, ours - theirs)
        estimates = [mean_of(score.tolist()) for score in scores]
        compared.append([label, round(before), round(now), round(now / before, 2), len(cases), *estimates])
        loss = mean_of(losses(new, new, cases).tolist())
        current.append([label, run.minutes["current"], new.record["steps"], round(now), loss])
    publish("training", Table("Training", ["data", "minutes", "steps", "whole command (s)", "loss"], current))
    columns = ["data", "released (s)", "now (s)", "ratio", "cases", "released loss", "loss now", "difference"]
    publish("released_training", Table("Released → now", columns, compared))


if __name__ == "__main__":
    main()
