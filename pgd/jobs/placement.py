"""Choose sites, and write them with their report."""

from pathlib import Path
from typing import Any

from pgd.inference import load_prior
from pgd.inference.matching import problem_for
from pgd.jobs.folder import RunFolder, named_files
from pgd.placement.request import place_sensors
from pgd.reporting.placement import verdict, write_placement
from pgd.reporting.tables import Table
from pgd.screening.measured import TABLE_OPTIONS
from pgd.storage.files import write_whole

FILES = ("sensors.csv", "report.html", "expected_error.csv", "expected_error.md")
PASSED_ON = ("task", "wanted", "noise", "candidates", "sensors", "case", "parameters", "keep_outliers", "seed")


def place(args: Any, config: dict[str, Any]) -> None:
    prior = load_prior(args.prior)
    problem = problem_for(prior, args.problem, args.constants)
    out = Path(args.out or f"runs/place/{problem.name or 'fields'}")
    folder = RunFolder(out, FILES[:2], (), FILES, named_files(config), args.get("config") or ())
    folder.check(config, resume=None, overwrite=args.overwrite)
    options = {key: args[key] for key in (*PASSED_ON, *TABLE_OPTIONS)}
    placement = place_sensors(prior, args.count, problem=problem, **options)
    placement.notes.insert(0, f"prior: {prior.path} (sha256 {str(prior.sha256)[:12]})")
    sites = placement.sites.round(12)
    with folder.running(config, going_on=False):
        write_placement(out, placement, config)
        write_whole(out / "sensors.csv", Table("", list(sites.columns), sites.values.tolist()).csv())
    print(*placement.notes, verdict(placement), f"results: {out / 'sensors.csv'}, with report.html beside it", sep="\n")
