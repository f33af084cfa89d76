"""Each solver's time per case at 128 x 128, in batches of eight, beside a plain baseline."""

from collections.abc import Callable
from unittest.mock import patch

import numpy as np
import scipy.sparse
import torch
from scipy.sparse.linalg import spsolve

from benchmarks.common import fresh_cases, publish, seconds
from data_gen.cases import BLOCK
from pgd.commands.cli import keep_freed_memory
from pgd.pdes import Fields, Problem
from pgd.pdes.ns import NavierStokes
from pgd.pdes.reaction_diffusion import ReactionDiffusion
from pgd.reporting.tables import Table
from pgd.storage.presets import problem_names

SMALL_STEP, TIMED_STEPS = 1e-4, 300


def sparse_direct(problem: Problem, fields: Fields) -> float:
    """Assembly is not timed."""
    n, a = problem.grid.shape[0], fields["a"][0].double().numpy()
    conductivity = a if problem.name == "darcy" else np.ones_like(a)
    difference, identity = scipy.sparse.eye(n - 1, n - 2) - scipy.sparse.eye(n - 1, n - 2, -1), scipy.sparse.eye(n - 2)
    matrix = -(problem.constants.get("wavenumber", 0) ** 2) * scipy.sparse.eye((n - 2) ** 2)
    for gradient, faces in (
        (scipy.sparse.kron(difference, identity), conductivity[1:, 1:-1] + conductivity[:-1, 1:-1]),
        (scipy.sparse.kron(identity, difference), conductivity[1:-1, 1:] + conductivity[1:-1, :-1]),
    ):
        matrix += gradient.T @ scipy.sparse.diags(faces.ravel() / 2 * (n - 1) ** 2) @ gradient
    matrix = matrix.tocsc()
    return seconds(lambda: spsolve(matrix, a[1:-1, 1:-1].ravel()), 7)


def explicit(problem: Problem, fields: Fields, parameters: Fields) -> float:
    """Forward Euler with the solver's own operators, extrapolated from a few hundred steps."""
    tendency: Callable[[torch.Tensor], torch.Tensor]
    if isinstance(problem, NavierStokes):
        terms = problem.terms(fields["w0"])
        start = terms.fourier.waves(fields["w0"])
        tendency = lambda w: terms.tendency(w) - terms.decay * w  # noqa: E731
    elif isinstance(problem, ReactionDiffusion):
        start, diffusivity = (
            torch.stack([fields[form.format(name)] for name in problem.outputs], 1) for form in ("{}0", "D{}")
        )
        diffuse = problem.diffusion(diffusivity / problem.grid.spacing[0] ** 2)
        tendency = lambda state: diffuse(state) + problem.reaction(state, parameters)  # noqa: E731
    else:
        with patch.object(problem, "_steps", return_value=round(problem.constants["duration"] / SMALL_STEP)):
            return seconds(lambda: problem.solve(fields, parameters), 1, warm_up=False) / BLOCK

    def integrate() -> None:
        state = start
        for _ in range(TIMED_STEPS):
            state = state.add(tendency(state), alpha=SMALL_STEP)

    return seconds(integrate) * problem.constants["duration"] / SMALL_STEP / TIMED_STEPS / BLOCK


def measure(name: str) -> list[object]:
    dataset = fresh_cases(name)
    problem, (fields, parameters) = dataset.problem, dataset.head(BLOCK)
    ours, steady = seconds(lambda: problem.solve(fields, parameters), 7) / BLOCK, "duration" not in problem.constants
    baseline = sparse_direct(problem, fields) if steady else explicit(problem, fields, parameters)
    return [
        name,
        1e3 * ours,
        "SciPy spsolve" if steady else "explicit, step 1e-4",
        1e3 * baseline,
        round(baseline / ours),
    ]


if __name__ == "__main__":
    keep_freed_memory()
    with torch.inference_mode():
        rows = [measure(name) for name in problem_names()]
    publish("solvers", Table("Solvers", ["problem", "ms a case", "baseline", "its ms a case", "times faster"], rows))
