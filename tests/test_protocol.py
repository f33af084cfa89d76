"""`--protocol paper`, and what the named samplers do without it."""

import pytest

import pgd
from pgd.inference.auto import choose_settings
from pgd.pdes import built_in
from pgd.storage.presets import CONF, problem_names, read_yaml

PAPER = dict(guidance="mse", tempering=1, particles=4, resampling="multinomial", spacing="edm", steps=2000)
PAPER |= dict(sigma_max=80, sigma_min=0.002, final_solve=False, plateaus=False, network_above=0, antithetic=False)


@pytest.mark.parametrize("name", problem_names())
def test_no_problems_preset_reaches_the_protocol(name):
    problem = built_in(name, (16, 16))
    for task in problem.tasks:
        settings = choose_settings(problem, task, sampler="sosag-pbs", protocol="paper")
        assert {key: getattr(settings, key) for key in PAPER} == PAPER
        assert min(settings.coefficient_weight, settings.solution_weight, settings.residual_weight) > 0


def test_a_tempering_is_said_and_the_protocol_has_none():
    problem, options = built_in("darcy", (16, 16)), {"sampler": "gem-pbs", "guidance": "step"}
    assert "tempering 1000" in choose_settings(problem, "forward", **options).describe()
    protocol = read_yaml(CONF / "compare/paper-gpu.yaml")["protocol"]
    assert choose_settings(problem, "forward", protocol=protocol, **options).tempering == 1
    with pytest.raises(pgd.PgdError, match="--sampler sosag-pbs"):
        choose_settings(problem, "forward", protocol="paper")


def test_the_residual_steers_every_step_and_nothing_is_solved(darcy, monkeypatch):
    kind, steered = type(built_in("darcy", (16, 16))), []
    residual = kind.residual
    monkeypatch.setattr(
        kind, "residual", lambda *given: steered.append(given[1]["u"].requires_grad) or residual(*given)
    )
    readings = {"x": [0.3, 0.6], "y": [0.5, 0.5], "a": [3.0, 12.0]}
    result = pgd.recover(darcy / "run", readings, noise=0, sampler="sosag-pbs", protocol="paper", steps=12)
    assert sum(steered) == result.ess.shape[1] == 12 and result.diagnostics["residual_relative"] > 0.01
