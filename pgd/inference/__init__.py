"""A prior, conditioned on a case by a method. These are the names that the other subjects build on."""

from pgd.inference.batch import Batch
from pgd.inference.cases import Case, CaseResult, Item, Readings, task_posed, task_shown
from pgd.inference.file import load_prior
from pgd.inference.method import Ensemble, Method
from pgd.inference.model import Background, Choice, Leeway, Model, Outcome, Part, Transform
from pgd.inference.prior import FieldSpace, Prior
from pgd.inference.recovery import Recovery

__all__ = [
    "Case",
    "CaseResult",
    "Item",
    "Readings",
    "task_posed",
    "task_shown",
    "Batch",
    "Ensemble",
    "Method",
    "Recovery",
]
__all__ += ["Background", "Choice", "FieldSpace", "Leeway", "Model", "Outcome", "Part", "Prior", "Transform"]
__all__ += ["load_prior"]
