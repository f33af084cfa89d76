"""How srun or torchrun started this process."""

import os
from typing import Any

from pgd.errors import require

FIRST_SPECIAL_STEP = 2**32 - 16  # sLURM numbers a job's batch, extern and interactive steps from the top of the range


def slurm_tasks() -> int:
    """How many tasks srun started. A batch script, or a shell of salloc or `srun --pty`, is alone."""
    step = os.environ.get("SLURM_STEP_ID")
    alone = (
        "SLURM_PROCID" not in os.environ
        or "SLURM_PTY_PORT" in os.environ
        or (os.environ.get("ENVIRONMENT") == "BATCH" if step is None else not 0 <= int(step) < FIRST_SPECIAL_STEP)
        or (os.environ.get("SLURM_JOB_NAME") in ("bash", "interactive") and "SLURM_STEP_NUM_TASKS" not in os.environ)
    )
    return 1 if alone else int(os.environ.get("SLURM_NTASKS", 1))


def with_ranks(options: dict[str, Any]) -> dict[str, Any]:
    """Trainer options whose `devices` and `num_nodes` are those of the processes that srun or torchrun started."""
    if "TORCHELASTIC_RUN_ID" in os.environ:
        ranks = int(os.environ["WORLD_SIZE"])
        nodes = ranks // int(os.environ["LOCAL_WORLD_SIZE"])
    elif (ranks := slurm_tasks()) > 1:
        nodes = int(os.environ.get("SLURM_NNODES", 1))
        require(ranks % nodes == 0, f"{ranks} tasks do not spread evenly over {nodes} nodes. Use --ntasks-per-node.")
        os.environ["SLURM_NTASKS_PER_NODE"] = str(ranks // nodes)  # which Lightning needs, and `srun -n` leaves unset
    else:
        return options
    started = {"devices": ranks // nodes, "num_nodes": nodes}
    for key, count in started.items():
        given = options.get(key, 1)
        if isinstance(given, list) and len(given) == count:
            started[key] = given  # type: ignore[assignment]
        else:
            require(
                str(given) in ("1", "auto", "-1", str(count)),
                f"--trainer.{key} is {given}, and the job was started with {count}. Leave it out.",
            )
    return options | started
