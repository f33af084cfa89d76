"""The Kolmogorov flow: its solver, derivatives, symmetries and data."""

import numpy as np
import pytest
import torch
from helpers import generate, read, relative_error, solved_cases
from scipy.integrate import solve_ivp

from data_gen.recipes import kolmogorov as recipe
from pgd.numerics.linear import by_autograd
from pgd.pdes import built_in


def turbulent(shape, cases=2, **constants):
    problem = built_in("kolmogorov", shape, **constants)
    return problem, solved_cases(problem, cases)[0]["w0"].double()


def test_from_rest_the_flow_is_laminar():
    problem = built_in("kolmogorov", (32, 32))
    rate, y = 16 / 200, problem.grid.mesh()[1]
    w = problem.solve({"w0": torch.zeros(1, 32, 32, dtype=torch.float64)}, {})["w"][0]
    assert relative_error(w, -4 * torch.cos(4 * y) * (1 - np.exp(-rate)) / rate) < 1e-10


def test_the_solver_converges_at_fourth_order():
    problem, w0 = turbulent((32, 32), 1)
    coarse, middle, fine = (problem.integrate(w0, 1.0, steps, np.inf) for steps in (40, 80, 160))
    assert np.log2(relative_error(coarse, middle) / relative_error(middle, fine)) == pytest.approx(4, abs=0.3)


def test_the_solver_agrees_with_an_adaptive_one_in_advective_form():
    n = 48
    problem, w0 = turbulent((n, n), 1)
    k = np.fft.fftfreq(n, 1 / n)
    dx, dy, kept = 1j * k[:, None], 1j * k[None], np.outer(abs(k) < n / 3, abs(k) < n / 3)
    laplacian, y = dx**2 + dy**2, 2 * np.pi * np.arange(n) / n
    start = np.fft.ifft2(kept * np.fft.fft2(w0[0].numpy())).real

    def tendency(_, w):
        spectrum = np.fft.fft2(w.reshape(n, n))
        psi = -spectrum / np.where(laplacian == 0, np.inf, laplacian)
        u, v, wx, wy = np.fft.ifft2([dy * psi, -dx * psi, dx * spectrum, dy * spectrum]).real
        change = np.fft.ifft2(laplacian * spectrum / 200 - kept * np.fft.fft2(u * wx + v * wy)).real
        return (change - 4 * np.cos(4 * y)).ravel()

    expected = solve_ivp(tendency, (0, 1), start.ravel(), "DOP853", rtol=1e-8, atol=1e-8).y[:, -1]
    assert relative_error(start.ravel(), expected) > 0.5
    for steps, tolerance in ((100, 3e-4), (400, 2e-6)):
        solved = built_in("kolmogorov", (n, n), steps_per_time=steps).solve({"w0": torch.tensor(start)[None]}, {})
        assert relative_error(solved["w"].numpy().ravel(), expected) < tolerance


@pytest.mark.parametrize("shape", [(32, 32), (21, 26), (96, 100)])
def test_the_derivatives_pass_the_dot_product_test_and_match_differences(shape):
    problem, generator = built_in("kolmogorov", shape), torch.Generator().manual_seed(0)
    x, y = problem.grid.mesh()
    start, change, probe = torch.randn(3, 2, 1, *shape, generator=generator, dtype=torch.float64)
    start = start + 5 * torch.sin(2 * x + torch.cos(y))
    here = problem.linearised(start, 0.3)
    for derivative in (here.exact, here.rough):
        forward, backward = (derivative.apply(change) * probe).sum(), (derivative.transpose(probe) * change).sum()
        assert forward.item() == pytest.approx(backward.item(), rel=1e-10)
    above, below = (problem.linearised(start + sign * 1e-5 * change, 0.3).value for sign in (1, -1))
    assert relative_error(here.exact.apply(change), (above - below) / 2e-5) < 1e-7
    quick = problem.linearised(start.float(), 0.3).exact.apply(change.float())
    assert relative_error(quick.double(), here.exact.apply(change)) < 0.05


def test_the_coarser_grids_of_a_search_are_true_to_a_smooth_flow():
    problem = built_in("kolmogorov", (96, 100))
    x, y = problem.grid.mesh()
    start, change = (5 * torch.sin(2 * x + torch.cos(y)))[None, None], torch.cos(3 * x - y)[None, None]
    here, whole = problem.linearised(start, 0.3), by_autograd(lambda state: problem.evolve(state, 0.3), start)
    assert relative_error(here.value, whole.value) < 1e-3
    assert relative_error(here.rough.apply(change), whole.exact.apply(change)) < 0.05


def test_autograd_gets_the_same_derivatives_without_recording_the_steps():
    problem, w0 = turbulent((32, 32))
    change, saved, found = torch.randn(w0.shape, generator=torch.Generator().manual_seed(0)).double(), [], []
    for problem.own_derivatives in (True, False):
        saved.append(0)

        def count(tensor):
            saved[-1] += tensor.nbytes
            return tensor

        with torch.autograd.graph.saved_tensors_hooks(count, lambda tensor: tensor):
            derivative = by_autograd(lambda w: problem.solve({"w0": w}, {})["w"], w0).exact
        found.append(torch.stack([derivative.apply(change), derivative.transpose(change)]))
    assert relative_error(*found) < 1e-10
    assert saved[0] <= w0.nbytes < saved[1] / 1000


@pytest.mark.parametrize("shape", [(32, 32), (24, 30)])
def test_a_mirrored_case_is_a_solution_too(shape):
    problem, w0 = turbulent(shape, 1)
    case = torch.stack([w0, problem.solve({"w0": w0}, {})["w"]], 1)
    torch.manual_seed(0)
    w0, w = problem.mirrored(case.expand(24, -1, -1, -1)).unbind(1)
    assert relative_error(problem.solve({"w0": w0}, {})["w"], w) < 1e-9
    assert len(w0.unique(dim=0)) > 12


def test_the_random_field_has_the_stated_size():
    problem, rng = built_in("kolmogorov", (128, 128)), np.random.default_rng(0)
    fields = np.stack([recipe.draw(rng, problem, {"amplitude": 0.2})["w0"] for _ in range(100)])
    assert fields.std() == pytest.approx(0.27, abs=0.01) and abs(fields.mean((1, 2))).max() < 1e-12


def test_the_history_leads_up_to_the_case(tmp_path):
    path, problem = generate("kolmogorov", tmp_path / "d.h5", 2, 32), built_in("kolmogorov", (32, 32))
    history, w0 = (torch.from_numpy(read(path, name)) for name in ("history/w0", "w0"))
    for earlier, time in zip(history.split(1, 1), (1.0, 0.5), strict=True):
        assert relative_error(problem.evolve(earlier, time)[:, 0], w0) < 0.02
