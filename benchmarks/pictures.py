"""Draws the pictures of the README and the problems page, from fresh cases."""

from pathlib import Path

from matplotlib.figure import Figure

import pgd
from benchmarks.common import fresh_cases
from pgd.inference.engine import Engine
from pgd.inference.settings import choose_settings
from pgd.reporting.fields import field_panels
from pgd.reporting.figures import to_bytes
from pgd.storage.files import write_whole
from pgd.storage.presets import problem_names

IMAGES = Path("docs/images")


def problems() -> Figure:
    figure = Figure((12, 3.9), layout="constrained")
    for column, name in zip(figure.subplots(2, len(problem_names())).T, problem_names(), strict=True):
        dataset = fresh_cases(name)
        for axes, field in zip(column, (dataset.problem.inputs[0], dataset.problem.outputs[0]), strict=True):
            axes.imshow(dataset.head(1)[0][field][0].T, origin="lower")
            axes.set(xticks=[], yticks=[], title=f"{name}: {field}")
    return figure


def darcy_inverse() -> Figure:
    dataset = fresh_cases("darcy")
    case, truth = pgd.ObservedCases(dataset, "inverse")[0]
    (result,) = Engine(pgd.load_prior("darcy"), dataset.problem, choose_settings(dataset.problem, "inverse"))([case])
    result.truth = truth
    return field_panels(result)


if __name__ == "__main__":
    write_whole(IMAGES / "problems.png", to_bytes(problems()))
    write_whole(IMAGES / "darcy-inverse.png", to_bytes(darcy_inverse()))
