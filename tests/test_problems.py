import pytest
import torch
from helpers import solved_cases

from pgd import PgdError
from pgd.pdes import built_in
from pgd.storage.presets import problem_names


@pytest.mark.parametrize("name", problem_names())
def test_residual_vanishes_on_true_cases_only(name):
    problem = built_in(name, (32, 32))
    fields, parameters = solved_cases(problem)
    if name == "ns-bounded":
        x, y = problem.grid.mesh()
        wrong = {**fields, "vx": fields["vx"] + 0.01 * (x * torch.sin(torch.pi * y)).float() * (fields["vx"] != 0)}
    else:
        wrong = {**fields, **{key: fields[key].roll(1, 0) for key in problem.outputs}}
    true, false = (problem.residual(case, parameters).flatten(1).square().mean(1).sqrt() for case in (fields, wrong))
    assert true.max() < 1e-3
    assert (false > 30 * true.clamp(min=1e-5)).all()


@pytest.mark.parametrize("name", problem_names())
def test_solver_gradients(name):
    problem = built_in(name, (24, 24) if name == "ns-bounded" else (8, 8))
    fields, parameters = solved_cases(problem, 1)

    def solve(*inputs):
        return tuple(problem.solve(dict(zip(problem.inputs, inputs, strict=True)), parameters).values())

    torch.manual_seed(0)
    assert torch.autograd.gradcheck(
        solve, [fields[key].double().requires_grad_() for key in problem.inputs], fast_mode=True
    )


@pytest.mark.parametrize(
    ("name", "constants", "recipe", "cause"),
    [
        ("helmholtz", {"wavenumber": torch.pi * 2**0.5}, {}, "resonant"),
        ("rd2", {}, {"diffusivity": [-0.1, 0.1]}, "negative"),
        ("rd3", {}, {"strong_competition": [-2, -1]}, "negative"),
        ("rd2", {"final_snapshot": 11}, {}, "final_snapshot"),
        ("ns", {"viscosity": -1.0}, {}, "positive viscosity"),
        ("ns", {"forcing": float("nan")}, {}, "forcing"),
        ("kolmogorov", {}, {"spin_up": -1}, "negative"),
        ("ns-bounded", {"viscosity": 1e6}, {}, "steps"),
        ("ns-bounded", {}, {"radius": [0.5, 0.6]}, "boundary"),
        ("darcy", {"low": 0.0}, {}, "positive low"),
        ("darcy", {"viscosity": 1.0}, {}, "no constant"),
    ],
)
def test_bad_constants_are_refused(name, constants, recipe, cause):
    with pytest.raises(PgdError, match=cause):
        solved_cases(built_in(name, (32, 32), **constants), **recipe)


def test_a_large_diffusivity_gets_a_stable_step():
    fields, _ = solved_cases(built_in("rd2", (32, 32)), diffusivity=[50.0, 50.0])
    assert fields["u"].std((1, 2)).max() < 1e-3 and fields["u"].min() > 0.8
