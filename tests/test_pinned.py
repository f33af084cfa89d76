"""Seeded results of every method on the stored priors, so that no change to them goes unnoticed.

After a change that is meant, `python -m tests.test_pinned NAME...` stores those results anew.
"""

import os
import subprocess
import sys

import numpy as np
import pytest

import pgd
from tests.helpers import ROOT, relative_error

FORMATS, PINNED = ROOT / "tests/formats", ROOT / "tests/pinned.npz"
PLACES = {"x": [0.2, 0.4, 0.5, 0.7, 0.8], "y": [0.3, 0.8, 0.5, 0.2, 0.7]}
DARCY = "1/train", PLACES | {"u": [0.006, 0.006, 0.011, 0.005, 0.007]}
POISSON = "4/linear/train", PLACES | {"u": [1e-3, 2e-3, 2e-3, 1e-3, 1e-3]}
FLOW = "3/train", {"x": [1, 2, 3, 4, 5], "y": [2, 5, 3, 1, 4], "w": [1.0, -2.0, 0.5, 2.0, -1.0], "sigma": 0.3}
RAIN, MESH, GAPS, RESIDUAL = (
    (f"4/{name}/train", FORMATS / f"4/{name}/readings.csv") for name in ("rain", "mesh", "gaps", "residual")
)
PAPER = ("diffpde", "gem", "gem-tds", "gem-pbs", "sosag", "sosag-pbs")
RUNS = {
    **{name: (DARCY, "smc", dict(sampler=name, steps=8, noise=1e-3)) for name in PAPER},
    **{name: (DARCY, "smc", dict(guidance=name, steps=20, noise=1e-3)) for name in ("jacobian", "step", "none")},
    "mse": (DARCY, "smc", dict(guidance="mse", steps=20, solution_weight=0.01, residual_weight=0.0, noise=1e-3)),
    "solver": (DARCY, "smc", dict(noise=1e-3)),
    "gaussian": (DARCY, "direct", dict(sampler="gaussian", noise=0)),
    "interpolate": (DARCY, "interpolate", dict(sampler="interpolate", noise=0)),
    "through-solver": (POISSON, "direct", dict(noise=0)),
    "window": (FLOW, "window", dict(steps=3, windows=1, window_steps=2, lead=0.0, draws=2, network=False)),
    "kriging": (("2/train", FORMATS / "2/buoys.csv"), "direct", {}),
    "series": (RAIN, "series", dict(case="2020-02-01")),
    "alone-in-time": (RAIN, "direct", dict(case="2020-02-01", history="none")),
    "images": (GAPS, "images", dict(case="2024-05-04", noise=0.05)),
    "residual": (RESIDUAL, "direct+residual", dict(noise=0)),
    "modal": (MESH, "modal", dict(particles=64, steps=16)),
}


def run(name):
    (prior, readings), _, options = RUNS[name]
    posterior = pgd.recover(FORMATS / prior, readings, quiet=True, **options)
    return posterior, np.nan_to_num(posterior.samples[posterior.fields[-1]][:4])


@pytest.mark.parametrize("name", RUNS)
def test_a_method_draws_what_it_did(name):
    posterior, draws = run(name)
    expected = np.load(PINNED)[name]
    assert posterior.method == RUNS[name][1]
    assert relative_error(draws - expected.mean(), expected - expected.mean()) < 2e-3


def test_the_draws_do_not_depend_on_the_processors_instructions():
    """LAPACK's eigenvectors differ with them, in their signs and where eigenvalues are equal."""
    plain = os.environ | {"MKL_CBWR": "COMPATIBLE", "ATEN_CPU_CAPABILITY": "default"}
    command = [sys.executable, "-m", "pytest", "-q", f"{__file__}::test_a_method_draws_what_it_did"]
    done = subprocess.run(command, env=plain, cwd=ROOT, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout


if __name__ == "__main__":
    kept = dict(np.load(PINNED)) if PINNED.exists() else {}
    np.savez_compressed(PINNED, **kept | {name: run(name)[1] for name in sys.argv[1:] or RUNS})
