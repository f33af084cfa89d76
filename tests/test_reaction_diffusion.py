import numpy as np
import pytest
import skfem
import torch
from helpers import relative_error, solved_cases
from scipy.integrate import solve_ivp
from scipy.sparse import csr_matrix
from skfem.helpers import dot, grad

from pgd.pdes import built_in

COMPETITION = np.array([[0, 1.5, 0.4], [0.6, 0, 1.8], [1.3, 0.7, 0]])


def assembled_operator(diffusivity, side=8.0):
    """`-M^-1 K` of linear elements with lumped mass, folded onto the periodic grid."""
    n = len(diffusivity)
    axis = np.linspace(0, side, n + 1)
    basis = skfem.Basis(skfem.MeshTri.init_tensor(axis, axis), skfem.ElementTriP1())
    i, j = np.rint(basis.doflocs * n / side).astype(int) % n
    fold = csr_matrix((np.ones(len(i)), (np.arange(len(i)), i * n + j)))
    form = skfem.BilinearForm(lambda u, v, w: w.d * dot(grad(u), grad(v)))
    stiffness = form.assemble(basis, d=basis.interpolate(diffusivity[i, j]))
    mass = fold.T @ skfem.LinearForm(lambda v, _: v).assemble(basis)
    return -(fold.T @ stiffness @ fold).multiply(1 / mass[:, None]).tocsr()


def operators(name, diffusivities):
    if name == "rd3":
        return [assembled_operator(d) for d in diffusivities]
    return [assembled_operator(np.ones_like(d)).multiply(d.reshape(-1, 1)).tocsr() for d in diffusivities]


def reactions(name, state, competition=COMPETITION):
    if name == "rd3":
        return state * (1 - state - competition @ state)
    u, v = state
    return np.array([-u * v**2 + 0.035 * (1 - u), u * v**2 - 0.095 * v])


@pytest.mark.parametrize("name", ["rd2", "rd3"])
def test_operator_matches_scikit_fem(name):
    diffusivity, state = np.random.default_rng(0).uniform(0.1, 1, (2, 12, 12))
    ours = built_in(name, (12, 12)).diffusion(torch.tensor(diffusivity))(torch.tensor(state)) / (8 / 12) ** 2
    assert relative_error(ours.numpy().ravel(), operators(name, [diffusivity])[0] @ state.ravel()) < 1e-12


@pytest.mark.parametrize(("name", "start"), [("rd2", [0.5, 0.25]), ("rd3", [0.6, 0.2, 0.7])])
def test_uniform_states_follow_the_ode(name, start):
    problem, ones = built_in(name, (8, 8)), torch.ones(1, 8, 8, dtype=torch.float64)
    fields = {key: value * ones for key, value in zip(problem.inputs, [0.1] * len(start) + start, strict=True)}
    solved = problem.solve(fields, {"competition": torch.tensor(COMPETITION)[None]})
    expected = solve_ivp(lambda _, state: reactions(name, state), (0, 1), start, rtol=1e-10, atol=1e-12).y[:, -1]
    assert [solved[key].mean().item() for key in problem.outputs] == pytest.approx(expected, rel=3e-4)


@pytest.mark.parametrize("name", ["rd2", "rd3"])
def test_default_integration_is_within_a_thousandth_of_small_explicit_steps(name):
    problem = built_in(name, (128, 128))
    fields, parameters = solved_cases(problem, 1)
    matrices = operators(name, [fields[f"D{key}"][0].double().numpy() for key in problem.outputs])
    state = np.stack([fields[f"{key}0"].double().numpy().ravel() for key in problem.outputs])
    competition = parameters["competition"][0].double().numpy() if parameters else None
    for _ in range(10_000):
        state += 1e-4 * (
            np.stack([m @ s for m, s in zip(matrices, state, strict=True)]) + reactions(name, state, competition)
        )
    for key, expected in zip(problem.outputs, state, strict=True):
        assert relative_error(fields[key].numpy().ravel(), expected) < 1e-3


def test_competition_is_estimated_when_it_is_not_given():
    problem = built_in("rd3", (32, 32))
    fields, parameters = solved_cases(problem, 2)
    assert problem.estimate_competition(fields) == pytest.approx(parameters["competition"], abs=0.01)
    assert problem.residual(fields, {}).abs().max() < 1e-3


def test_final_snapshot_picks_the_midpoint():
    fields, _ = solved_cases(built_in("rd2", (16, 16), final_snapshot=5), 1)
    assert relative_error(fields["v"], built_in("rd2", (16, 16), duration=0.5).solve(fields, {})["v"]) < 1e-3


@pytest.mark.parametrize("name", ["rd2", "rd3"])
def test_operator_converges_at_second_order(name):
    def error(n, k=2 * np.pi / 8):
        x, y = np.meshgrid(*[np.arange(n) * 8 / n] * 2, indexing="ij")
        state, diffusivity = np.sin(k * x) * np.cos(2 * k * y), 2 + np.cos(k * (x + y))
        exact = -5 * k**2 * diffusivity * state
        if name == "rd3":  # the divergence form adds grad D . grad s
            slopes = k * np.cos(k * x) * np.cos(2 * k * y) - 2 * k * np.sin(k * x) * np.sin(2 * k * y)
            exact -= k * np.sin(k * (x + y)) * slopes
        ours = built_in(name, (n, n)).diffusion(torch.tensor(diffusivity))(torch.tensor(state)) / (8 / n) ** 2
        return relative_error(ours.numpy(), exact)

    assert -np.diff(np.log2([error(n) for n in (16, 32, 64)])) == pytest.approx([2, 2], abs=0.05)
