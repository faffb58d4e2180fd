"""`simpiv run`: the Monte Carlo against the truth."""

from __future__ import annotations

from pathlib import Path
from typing import TYPE_CHECKING, Any

from simpiv.cli.console import WARNED, finish, table, warn
from simpiv.cli.options import (
    BackendName,
    Cluster,
    Folder,
    Force,
    Json,
    Overrides,
    SetupFile,
    read_setup,
)
from simpiv.examples import DEFAULT

if TYPE_CHECKING:
    from simpiv.io.results import Study
    from simpiv.study.simulate import Sample
    from simpiv.study.sums import Sums


def run(
    source: SetupFile = DEFAULT,
    output: Folder = None,
    overrides: Overrides = None,
    backend: BackendName = "auto",
    cluster: Cluster = None,
    force: Force = False,
    json: Json = False,
) -> None:
    """Simulate a set-up, and report its error against the truth."""
    setup = read_setup(source, overrides)

    from simpiv.cli.studies import scheduled, study_folder
    from simpiv.io.results import Study
    from simpiv.study.check import check
    from simpiv.study.simulate import sample_pair
    from simpiv.study.trial import Trial

    figures, study, name = check(setup), Study("run", setup), Path(source).stem
    folder = study_folder(output, name, study, force)
    for warning in figures["warnings"]:
        warn(warning)
    trial = Trial(setup)
    with scheduled(folder, backend, cluster) as scheduler:
        (sums,) = scheduler.run([trial])
        sample = sample_pair(trial.bench(scheduler.local_backend()))
        summary, text = publish(folder, name, study, figures, sums, sample, force)
    finish(summary, json, *text)


def publish(
    folder: Path,
    name: str,
    study: Study,
    figures: dict[str, Any],
    sums: Sums,
    sample: Sample,
    force: bool,
) -> tuple[dict[str, Any], list[str]]:
    """Write the files of a comparison with the truth. Give its summary, and the text to print."""
    from simpiv.io.results import REPORT, write_study
    from simpiv.report.answer import answer, error_rows
    from simpiv.report.run import run_report
    from simpiv.study.outcome import error_maps, error_summary
    from simpiv.study.simulate import caveats

    setup = study.setup
    assert setup is not None
    summary, result = error_summary(sums, setup), error_maps(sums, setup)
    for caveat in caveats(summary, setup):
        warn(caveat)
    summary |= figures | {"warnings": list(WARNED)}
    if sample.geometry.rig is not None:
        summary["calibration"] = sample.geometry.rig.summary()
    report = run_report(name, setup, summary, result, sample)
    text = [" ".join(answer(summary, result)), table(error_rows(summary))]
    stored = write_study(folder, study, summary=summary, result=result, report=report, force=force)
    return stored, [*text, f"Report: {folder / REPORT}"]
