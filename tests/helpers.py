import json
import os
import struct
import subprocess
import sys
import time
from pathlib import Path

import h5py
import torch

import pgd.predict
import pgd.train
from data_gen.__main__ import main as data_gen_main
from data_gen.cases import CaseGenerator

ROOT = Path(__file__).parents[1]
SMALL = ["--model.widths", "[8,16]", "--optimiser.batch_size", 8]


def words(*parts):
    return [str(part) for part in parts]


def generate(problem, path, samples, resolution, *options, seed=0):
    data_gen_main(
        words(problem, "--samples", samples, "--resolution", resolution, "--seed", seed, "--out", path, *options)
    )
    return path


def train(data, out, *options, steps=4):
    pgd.train.main(words("--data", data, "--out", out, "--trainer.max_steps", steps, *SMALL, *options))
    return out


def predict(out, *options):
    pgd.predict.main(words("--out", out, *options))
    return json.loads((out / "metrics.json").read_text())


def on_darcy(darcy, *options):
    return ["--data", darcy / "test.h5", "--prior", darcy / "run", "--observed", 40, "--steps", 8, *options]


def solved_cases(problem, cases=4, **recipe):
    """Fields and parameters, as a problem takes them."""
    batch = {name: array.clone() for name, array in next(CaseGenerator(problem, 7, recipe).batches(0, cases)).items()}
    return batch, {name: batch.pop(f"parameters/{name}") for name in problem.parameter_shapes}


def stacked(dataset):
    """`(field, case, x, y)`."""
    return torch.stack(list(dataset), 1).numpy()


def read(path, name):
    with h5py.File(path) as file:
        return file[name][:]


def relative_error(value, reference):
    return float((((value - reference) ** 2).sum() / (reference**2).sum()) ** 0.5)


def start(module, *options, env=None, **popen):
    environment = {**os.environ, "PYTHONPATH": str(ROOT), **(env or {})}
    command = [sys.executable, "-m", module, *words(*options)]
    return subprocess.Popen(
        command, env=environment, text=True, stdout=subprocess.PIPE, stderr=subprocess.STDOUT, **popen
    )


def finish(process, status=0):
    try:
        output = process.communicate(timeout=240)[0]
    finally:
        process.kill()
    assert process.returncode == status, output
    assert "Traceback" not in output, output
    return output


def wait_for(condition, process):
    deadline = time.monotonic() + 120
    while not condition():
        assert process.poll() is None, process.stdout.read()
        assert time.monotonic() < deadline
        time.sleep(0.01)


def wandb_runs(folder):
    """Each offline run's record, config, history rows and folder, read from its transaction log."""
    import wandb
    from wandb.proto.wandb_internal_pb2 import Record

    wandb.teardown()  # flushes the logs of runs made in this process
    runs = []
    for path in sorted(folder.glob("wandb/offline-run-*/*.wandb")):
        records = [Record.FromString(data) for data in _log_entries(path.read_bytes())]
        run = next(record.run for record in records if record.HasField("run"))
        history = [
            {item.key or ".".join(item.nested_key): json.loads(item.value_json) for item in record.history.item}
            for record in records
            if record.HasField("history")
        ]
        config = {item.key: json.loads(item.value_json) for item in run.config.update}
        axes = {record.metric.name: record.metric.step_metric for record in records if record.HasField("metric")}
        artifacts = [record.artifact for record in records if record.HasField("artifact")]
        summary = {
            item.key or ".".join(item.nested_key): json.loads(item.value_json)
            for record in records
            for item in record.summary.update
        }
        exits = [record.exit.exit_code for record in records if record.HasField("exit")]
        runs.append(
            dict(
                summary=summary,
                run=run,
                config=config,
                history=history,
                folder=path.parent,
                axes=axes,
                artifacts=artifacts,
                exits=exits,
            )
        )
    return runs


def _log_entries(content, block=32768, header=7):
    """LevelDB's log format, after W&B's own seven-byte file header."""
    position, pending = header, b""
    while position + header <= len(content):
        if (left := block - position % block) < header:
            position += left
            continue
        _, length, kind = struct.unpack_from("<IHB", content, position)
        pending += content[position + header : position + header + length]
        position += header + length
        if kind in (1, 4):
            yield pending
            pending = b""
