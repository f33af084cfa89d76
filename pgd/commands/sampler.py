"""The options of each part of a sampler, with their ranges and the condition under which each has an effect."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field, fields, replace
from typing import Any, Literal, NamedTuple, SupportsFloat, get_args

from pgd.errors import counted, require
from pgd.hooks import name_of

SamplerName = Literal["auto", "diffpde", "gem", "gem-tds", "gem-pbs", "sosag", "sosag-pbs", "interpolate", "gaussian"]
GuidanceName = Literal[
    "covariance",
    "jacobian",
    "solver",
    "residual",
    "regression",
    "hamiltonian",
    "window",
    "modal",
    "mse",
    "step",
    "whitened",
    "none",
]
SIMULATED = ("regression", "hamiltonian")  # the guidances that only a simulator offers
OF_ANY = {"draws", "antithetic", "final_solve", "history", "forecast", "nugget", "solves", "workers", "chunk"}
"""The options that ask for no method in particular."""
BASELINES = ("interpolate", "gaussian")
HOOKS = ("method", "proposal", "guidance", "weighting", "network")
"""The options that also take a part of the user's: `module.Class`, or in Python an object."""


class Condition(NamedTuple):
    holds: Callable[[Any], bool]
    words: str


def _one_of(name: str, *values: str) -> Condition:
    return Condition(lambda settings: getattr(settings, name) in values, f"--{name} {' or '.join(values)}")


ALWAYS = Condition(lambda _: True, "")
RANDOM = Condition(lambda settings: settings.sampler != "interpolate", "a sampler that makes draws")
STEPPING = Condition(lambda settings: settings.stepping, "a sampler that takes steps (--direct false)")
NETWORK = Condition(lambda settings: bool(settings.network), "--network true")
SEVERAL = Condition(lambda settings: settings.particles > 1, "several --particles")
WINDOW = _one_of("guidance", "window")
ANNEALED = Condition(lambda settings: not settings.searching, "a --guidance other than window")
SHARES_FACTORS = Condition(
    lambda settings: settings.guidance == "covariance" and settings.proposal != "bridge",
    "--guidance covariance, with a --proposal other than bridge",
)
SIMULATING = _one_of("guidance", *SIMULATED)
WEIGHTED = _one_of("guidance", "mse", "step", "whitened")


def _option(
    default: Any, help: str, low: float | None = None, high: float = math.inf, needs: Condition = ALWAYS
) -> Any:
    return field(
        default=default, metadata={"help": help, "range": None if low is None else (low, high), "needs": needs}
    )


@dataclass(frozen=True)
class Draws:
    """Sampler (what you leave out is chosen for the problem and the readings)"""

    sampler: SamplerName = _option(
        "auto", "auto chooses for each case. The others are the paper's six, and two baselines."
    )
    protocol: Literal["pgd", "paper"] = _option(
        "pgd", "paper runs one of the paper's six with its likelihood, 2,000 steps and none of pgd's improvements."
    )
    method: Any = _option("", "Your own method, as module.Class.")
    draws: int = _option(8, "Samples of each case. More give finer error bars.", 1, 100_000, RANDOM)
    direct: bool = _option(False, "Draw from the Gaussian posterior, with no steps.", needs=_one_of("sampler", "auto"))
    antithetic: bool = _option(True, "Draw in pairs with opposite noise, for a steadier mean.", needs=RANDOM)
    final_solve: bool = _option(False, "Replace each draw's outputs by the PDE's solution for its inputs.")
    plateaus: bool = _option(
        False, "Sharpen piecewise-constant initial states, as of rd2, by a few solves of the PDE.", needs=STEPPING
    )
    history: Literal["both", "past", "none"] = _option(
        "both", "Which other times' readings inform a map; past is what a live system would have known."
    )
    forecast: int = _option(0, "Also map this many time steps after the last reading.", 0, 10_000)
    nugget: float = _option(1e-5, "Variance added to each reading for stability, as a share of the field's.", 0)


@dataclass(frozen=True)
class Schedule:
    """Noise levels"""

    steps: int = _option(40, "How many noise levels the particles go down.", 2, 100_000)
    sigma_max: float = _option(300.0, "The highest noise level.", 1e-6, needs=ANNEALED)
    sigma_min: float = _option(0.01, "The lowest noise level above zero.", 1e-6, needs=ANNEALED)
    spacing: Literal["log", "edm"] = _option("log", "How the levels are spaced.", needs=ANNEALED)


@dataclass(frozen=True)
class Denoising:
    """Denoiser"""

    network: bool = _option(True, "false leaves only the Gaussian fit. For your own network, module.Class.")
    network_above: float = _option(0.0, "Use the network only above this noise level.", 0, needs=NETWORK)
    precision: Literal["auto", "float32", "bfloat16"] = _option(
        "auto", "The network's; auto follows the hardware.", needs=NETWORK
    )
    chunk: int = _option(16, "Particles that pass through the network at once. Fewer take less memory.", 1, 100_000)


@dataclass(frozen=True)
class Moves:
    """Proposal"""

    proposal: Literal["ancestral", "bridge", "gem", "heun", "multistep"] = _option(
        "ancestral",
        "How a particle moves to the next noise level. It may be your module.Class.",
    )
    churn: float = _option(
        0.2, "Before each step, raise the noise level by this share.", 0, 10, _one_of("proposal", "heun")
    )
    spread: float = _option(
        0.5,
        "How much noise a step adds, from the ancestral sampler's (0) to gem's (1).",
        0,
        1,
        _one_of("proposal", "ancestral"),
    )


@dataclass(frozen=True)
class Steering:
    """Guidance"""

    guidance: GuidanceName = _option("covariance", "How the readings steer the particles. It may be your module.Class.")
    krylov: int = _option(
        3, "Conjugate-gradient iterations in each step.", 1, 1000, _one_of("guidance", "solver", "residual", "window")
    )
    steps_per_factor: int = _option(
        1, "Steps that share a factorisation of the readings' covariance.", 1, 100_000, SHARES_FACTORS
    )
    coefficient_weight: float = _option(1.0, "Weight of readings of the inputs.", 0, needs=WEIGHTED)
    solution_weight: float = _option(1.0, "Weight of readings of the outputs.", 0, needs=WEIGHTED)
    residual_weight: float = _option(0.01, "Weight of the PDE residual.", 0, needs=WEIGHTED)


@dataclass(frozen=True)
class Windows:
    """The search over lengthening time windows, for turbulence"""

    windows: int = _option(6, "Stages for each duration of the flow that the window spans.", 1, 1000, WINDOW)
    lead: float = _option(
        0.0, "How far the window starts before the inputs, as a share of that duration.", 0, 10, WINDOW
    )
    window_steps: int = _option(5, "Steps in each stage but the last, which gets --steps.", 1, 10_000, WINDOW)
    search_sigma: float = _option(0.7, "The denoiser's noise level, if one node in four is read.", 1e-3, 100, WINDOW)
    temperature: float = _option(1.0, "The draws' scatter; 0 gives a best guess, without error bars.", 0, 2, WINDOW)


@dataclass(frozen=True)
class Simulation:
    """Your own simulator"""

    solves: int = _option(
        0,
        "The most solves for one case; a backward pass counts as one. More give a truer posterior.",
        0,
        10**9,
        SIMULATING,
    )
    workers: int = _option(
        1, "Processes that run the simulator; below 2, pgd's own does.", 0, 1024, _one_of("guidance", "regression")
    )


@dataclass(frozen=True)
class Population:
    """Particles"""

    particles: int = _option(1, "Particles in the SMC population behind each draw.", 1, 100_000)
    weighting: Literal["none", "tds", "pbs"] = _option(
        "none", "How particles are weighted. It may be your module.Class.", needs=SEVERAL
    )
    tempering: float = _option(
        1.0, "The power to which the weights raise the likelihood.", 0, needs=_one_of("weighting", "pbs")
    )
    resampling: Literal["systematic", "multinomial"] = _option(
        "systematic", "How particles are resampled.", needs=SEVERAL
    )
    ess_threshold: float = _option(0.5, "Resample when the effective sample size falls to this share.", 0, 1, SEVERAL)


PARTS = (Draws, Schedule, Denoising, Moves, Steering, Simulation, Windows, Population)


@dataclass(frozen=True, kw_only=True)
class Settings(Population, Windows, Simulation, Steering, Moves, Denoising, Schedule, Draws):
    """All the parts, under the flat names of the flags."""

    def __post_init__(self) -> None:
        for entry in fields(self):
            check_option(entry.name, getattr(self, entry.name))
        require(
            self.protocol != "paper" or self.sampler not in ("auto", *BASELINES),
            "--protocol paper needs one of the paper's samplers, such as --sampler sosag-pbs.",
        )
        require(self.sigma_min < self.sigma_max, "--sigma_min must be below --sigma_max.")
        require(
            not (self.weighting == "tds" and self.proposal == "heun"),
            "TDS needs the proposal's density, and a Heun step (SOSaG, DiffPDE) has none. Use gem-tds or sosag-pbs.",
        )
        require(
            self.proposal != "bridge"
            or not self.stepping
            or self.guidance == "modal"
            or ((self.guidance in ("covariance", "solver") or is_users(self.guidance)) and self.weighting != "tds"),
            "--proposal bridge needs --guidance covariance or solver, and has no density for TDS.",
        )
        require(
            not self.searching
            or (self.sampler == "auto" and self.proposal == "ancestral" and self.weighting in ("none", "pbs")),
            "--guidance window takes steps of its own. Leave out --sampler, --proposal and --weighting.",
        )
        require(
            self.guidance != "modal"
            or (self.sampler == "auto" and self.proposal == "bridge" and self.weighting in ("none", "tds")),
            "--guidance modal takes bridge steps, with --weighting tds or none. Leave out --sampler and --proposal.",
        )
        require(
            not SIMULATING.holds(self) or (self.sampler == "auto" and self.proposal == "ancestral"),
            f"--guidance {self.guidance} takes steps of its own. Leave out --sampler and --proposal.",
        )
        require(
            self.particles == 1 or self.weighting != "none" or self.method,
            f"{self.sampler} weights no particles, so --particles must be 1. Use --draws for more samples, "
            "or --weighting pbs.",
        )

    def __hash__(self) -> int:
        return hash(tuple(self.plain().values()))

    @property
    def stepping(self) -> bool:
        return not (self.method or self.sampler in BASELINES or (self.direct and self.sampler == "auto"))

    @property
    def drawing_directly(self) -> bool:
        return not (self.stepping or self.method or self.sampler == "interpolate")

    @property
    def searching(self) -> bool:
        return self.stepping and self.guidance == "window"

    def unmet(self, name: str) -> str:
        """What the option would need in order to have an effect; empty if it has one."""
        if self.method and not hasattr(Draws, name):
            return "" if name == "particles" else "a built-in method, not your --method"
        conditions = [OPTIONS[name].metadata["needs"]]
        conditions = conditions if hasattr(Draws, name) else [STEPPING, *conditions]
        return next((condition.words for condition in conditions if not condition.holds(self)), "")

    def plain(self) -> dict[str, Any]:
        """With the user's own parts by name, as a file can hold them."""
        return {key: name_of(value) if key in HOOKS and is_users(value) else value for key, value in vars(self).items()}

    def describe(self) -> str:
        draws, named = counted(self.draws, "draw"), self.plain()
        if self.method:
            return named["method"]
        if not self.stepping:
            return f"{self.sampler}, {draws}" + " straight from the Gaussian posterior" * (self.sampler == "auto")
        denoiser = "" if self.network else ", Gaussian part alone"
        particles = counted(self.particles, "particle")
        if self.guidance == "hamiltonian":
            return f"auto, Hamiltonian chains, {draws}"
        if self.guidance == "modal":
            return f"auto, modal diffusion, {self.steps} steps, {draws}" + f" from {particles}" * (self.particles > 1)
        particles += f", tempering {self.tempering:g}" * (self.weighting == "pbs" and self.tempering != 1)
        return f"{self.sampler}, {named['guidance']} guidance{denoiser}, {self.steps} steps, {draws} of {particles}"


OPTIONS = {entry.name: entry for entry in fields(Settings)}
SETTING_NAMES = tuple(OPTIONS)


@dataclass(frozen=True)
class Candidate:
    """A way to sample that `auto` may choose: its `flags`, and the `reason` for it.

    It `needs` something of the problem, and a number of `readings` of one field within these bounds.
    """

    flags: dict[str, Any] = field(default_factory=dict)
    needs: str = ""
    readings: tuple[float, float] = (0, math.inf)
    reason: str = ""

    def takes(self, readings: int) -> bool:
        return self.readings[0] <= readings <= self.readings[1]


@dataclass(frozen=True)
class Asked:
    """What the user wants: a `task`, and the `options` that were given. Only those that `differ` from what would have
    been chosen anyway can change the kind of sampler. The options are laid over the `candidate`, if there is one.
    """

    task: str
    options: dict[str, Any] = field(default_factory=dict)
    differ: frozenset[str] = frozenset()
    candidate: Candidate | None = None

    @classmethod
    def of(cls, task: str, options: dict[str, Any], usual: Settings) -> "Asked":
        given = {name: value for name, value in options.items() if value is not None}
        for name, value in given.items():
            check_option(name, value)
        return cls(task, given, frozenset(name for name, value in given.items() if value != getattr(usual, name)))

    @property
    def leaves_the_choice(self) -> bool:
        """Whether a trial may pick the method."""
        return self.differ <= OF_ANY and not (self.candidate or self.options.get("guidance"))

    def only(self, *names: str) -> "Asked":
        options = {name: value for name, value in self.options.items() if name in names}
        return replace(self, options=options, differ=self.differ.intersection(names))


def is_users(part: Any) -> bool:
    """Whether an option's value is a part of the user's, and not a switch or a built-in name."""
    return "." in part.replace(":", ".") if isinstance(part, str) else not isinstance(part, SupportsFloat)


def check_option(name: str, value: Any) -> None:
    require(name in OPTIONS, f"Unknown sampler option {name!r}. The options are {', '.join(OPTIONS)}.")
    kind, limits = OPTIONS[name].type, OPTIONS[name].metadata["range"]
    choices = {bool: (True, False), Any: ("",)}.get(kind) or get_args(kind)  # type: ignore[arg-type]
    if choices:
        words = [*(str(choice) for choice in choices if choice != ""), *["a module.Class"] * (name in HOOKS)]
        valid = value in choices or (name in HOOKS and is_users(value))
        require(valid, f"--{name} must be one of {', '.join(words)}, not {value!r}.")
    elif limits:
        valid = isinstance(value, int if kind is int else int | float) and limits[0] <= value <= limits[1]
        wanted = f"from {limits[0]:g} to {limits[1]:g}" if limits[1] < math.inf else f"at least {limits[0]:g}"
        require(valid and math.isfinite(value), f"--{name} must be {wanted}, not {value!r}.")
