"""Sampler settings, and how presets and the user's options make them."""

import math
from dataclasses import dataclass, field, fields
from typing import Any, Literal, get_args, get_origin

from pgd.errors import require
from pgd.pdes import Problem
from pgd.storage.presets import CONF, problem_preset, read_yaml

SamplerName = Literal["auto", "diffpde", "gem", "gem-tds", "gem-pbs", "sosag", "sosag-pbs", "interpolate", "gaussian"]
GuidanceName = Literal["covariance", "jacobian", "solver", "mse", "step", "whitened", "none"]
BASELINES = ("interpolate", "gaussian")


def _option(default: Any, help: str, low: float | None = None, high: float = math.inf) -> Any:
    return field(default=default, metadata={"help": help, "range": None if low is None else (low, high)})


@dataclass(frozen=True)
class Settings:
    sampler: SamplerName = _option("auto", "One of the paper's six, a baseline, or the problem's best preset.")
    guidance: GuidanceName = _option("covariance", "How the readings steer the particles.")
    steps: int = _option(40, "Noise levels.", 2, 100_000)
    draws: int = _option(8, "Independent populations, each of which yields one sample.", 1, 100_000)
    particles: int = _option(1, "The size of one SMC population.", 1, 100_000)
    tempering: float = _option(1.0, "The power of the likelihood in pBS weights.", 0)
    proposal: Literal["ancestral", "gem", "heun"] = _option(
        "ancestral", "How particles move; heun with churn is SOSaG."
    )
    weighting: Literal["none", "tds", "pbs"] = _option("none", "How particles are weighted.")
    resampling: Literal["systematic", "multinomial"] = _option("systematic", "The resampling scheme.")
    ess_threshold: float = _option(0.5, "Resample when the ESS is at most this share of the population.", 0, 1)
    churn: float = _option(0.2, "SOSaG raises the noise level by this share before each step.", 0, 10)
    spread: float = _option(0.5, "The ancestral step's noise, from the ancestral kernel's (0) to GEM's (1).", 0, 1)
    sigma_max: float = _option(300.0, "The first noise level.", 1e-6)
    sigma_min: float = _option(0.01, "The last noise level before zero.", 1e-6)
    spacing: Literal["log", "edm"] = _option("log", "How noise levels are spaced.")
    network: bool = _option(True, "Use the network; false leaves the Gaussian part of the denoiser.")
    network_above: float = _option(0.0, "Use the network only above this noise level.", 0)
    antithetic: bool = _option(True, "Draw in mirrored pairs, which cancels most sampling error of the mean.")
    final_solve: bool = _option(False, "Replace each sample's outputs by the solution for its inputs.")
    nugget: float = _option(1e-5, "Extra variance of the readings, as a share of the fields' remaining variance.", 0)
    krylov: int = _option(3, "Iterations a step of the solver guidance.", 1, 1000)
    coefficient_weight: float = _option(1.0, "Weight of readings of the inputs (mse, step, whitened).", 0)
    solution_weight: float = _option(1.0, "Weight of readings of the outputs (mse, step, whitened).", 0)
    residual_weight: float = _option(0.01, "Weight of the PDE residual (mse, step, whitened).", 0)
    precision: Literal["auto", "float32", "bfloat16"] = _option("auto", "Of the network; auto follows the hardware.")
    chunk: int = _option(16, "Particles that pass through the network at once.", 1, 100_000)

    def __post_init__(self) -> None:
        for entry in fields(self):
            value, limits = getattr(self, entry.name), entry.metadata["range"]
            if get_origin(entry.type) is Literal:
                choices = get_args(entry.type)
                require(value in choices, f"--{entry.name} must be one of {', '.join(choices)}, not {value!r}.")
            elif limits:
                valid = isinstance(value, int if entry.type is int else int | float) and limits[0] <= value <= limits[1]
                wanted = f"from {limits[0]:g} to {limits[1]:g}" if limits[1] < math.inf else f"at least {limits[0]:g}"
                require(valid and math.isfinite(value), f"--{entry.name} must be {wanted}, not {value!r}.")
        require(self.sigma_min < self.sigma_max, "--sigma_min must be below --sigma_max.")
        require(
            not (self.weighting == "tds" and self.proposal == "heun"),
            "TDS needs the proposal's density, and a Heun step (SOSaG, DiffPDE) has none. Use gem-tds or sosag-pbs.",
        )
        require(
            self.particles == 1 or self.weighting != "none",
            f"{self.sampler} weights no particles, so --particles must be 1. Use --draws for more samples, "
            "or --weighting pbs.",
        )

    def describe(self) -> str:
        if self.sampler in BASELINES:
            return f"{self.sampler}, {self.draws} draws"
        denoiser = "" if self.network else ", Gaussian part alone"
        particles = f" of {self.particles} particles" if self.particles > 1 else ""
        return f"{self.sampler}, {self.guidance} guidance{denoiser}, {self.steps} steps, {self.draws} draws{particles}"


SETTING_NAMES = tuple(entry.name for entry in fields(Settings))


def choose_settings(problem: Problem, task: str, **options: Any) -> Settings:
    """The presets for this problem and task, under the options that are not None."""
    options = {key: value for key, value in options.items() if value is not None}
    for key in options:
        require(key in SETTING_NAMES, f"Unknown sampler option {key!r}. The options are {', '.join(SETTING_NAMES)}.")
    shared, own = read_yaml(CONF / "samplers.yaml"), problem_preset(problem.name)
    sampler = options.get("sampler", "auto")
    preset = {**shared["auto"][task], **own.get("auto", {}).get(task, {})}
    if sampler in BASELINES:
        chosen = {**shared["auto"][task], **shared["baseline"], "draws": preset.get("draws", Settings.draws), **options}
        chosen |= {"particles": 1, "guidance": "none", **({"draws": 1} if sampler == "interpolate" else {})}
    else:
        chosen = preset
        if sampler in shared["samplers"]:
            chosen |= {**shared["paper"], **shared["samplers"][sampler]}
        elif options.get("particles", 1) > 1:
            chosen["weighting"] = "pbs"
        guidance = options.get("guidance")
        chosen |= shared["guidance"].get(guidance, {})
        if guidance == "step" and (weight := own.get("tuned", {}).get(task, {}).get(sampler)):
            chosen |= {"coefficient_weight": weight, "solution_weight": weight}
        chosen |= options
    if not problem.has_solver:
        require(not options.get("final_solve"), "--final_solve needs a problem with a solver. Name one with --problem.")
        require(
            chosen.get("guidance") != "solver",
            "--guidance solver needs a problem with a solver. Name one with --problem.",
        )
        chosen["final_solve"] = False
    return Settings(**chosen)
