"""What training does once the denoiser is trained, in this order.

A stage takes the prior, the data and the options of `pgd.train`. It changes the prior if it applies to this data, and
returns a line on what it kept, or else an empty one.
"""

from collections.abc import Callable
from typing import Any

from pgd.geostat.residual.training import add_residual
from pgd.geostat.time.training import add_time
from pgd.geostat.training import add_archive, add_gaps
from pgd.geostat.warps.dataset import add_warps
from pgd.inference.file import Prior
from pgd.jobs.origin import add_origin
from pgd.modal.training import add_modal
from pgd.modules.data import FieldDataModule

STAGES: list[Callable[[Prior, FieldDataModule, Any], str]] = [
    add_origin,
    add_archive,
    add_time,
    add_modal,
    add_residual,
    add_gaps,
    add_warps,
]


def run_stages(prior: Prior, data: FieldDataModule, args: Any) -> None:
    for stage in STAGES:
        if line := stage(prior, data, args):
            print(line, flush=True)
