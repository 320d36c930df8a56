"""`onebit sweep`."""

import time
from dataclasses import asdict
from pathlib import Path

import numpy as np

from acquisition.sensor.source import Samples
from onebit.cli.console import notice, print_table, progress, report
from onebit.cli.exits import Stopped
from onebit.cli.sensor import announce
from onebit.cli.sweep_file import Request
from onebit.files.opening import open_signal
from onebit.files.output import check_target
from onebit.files.picture import check_ours, check_picture, save_picture
from onebit.scoring import EXACT_DB, decibels
from onebit.signals import Signal
from onebit.studies import findings
from onebit.studies.findings import Fewest, SweepResult
from onebit.studies.points import SweepPoint, describe
from onebit.studies.sweeping import design_sweep
from onebit.studies.trials import Row, Sweep
from onebit.text import printable
from onebit.workers.choice import choose_workers
from onebit.workers.local import Processes
from onebit.workers.task import Workers
from protocol.errors import AcquisitionError, OnebitError

_POINTS_SHOWN = 60
_NOTABLE_MEAN_DB = 6.0


def sweep(
    request: Request,
    out: Path | None,
    plot: Path | None,
    scheduler: str | None,
    timeout: float | None,
    as_json: bool,
) -> None:
    """Check everything, run what the table lacks, then draw and answer."""
    started = time.monotonic()
    out = out or _default_table(request)
    if out.suffix.lower() != ".csv":
        raise OnebitError(f"cannot write {out}: a sweep's table must end in .csv")
    if plot is None:
        check_ours(plot := out.with_suffix(".png"))
    check_target(out, request.input)
    check_picture(plot, request.input)
    with open_signal(request.input, request.reading) as recording:
        signal = Signal(recording.read(0, recording.shape[0]))
        announce(request.input, recording)
    design = design_sweep(signal, request.grid, request.trials)
    _mention_mean(signal.samples)
    varied = findings.varied_in(design)
    of = request.fewest or findings.natural_cost(varied)
    findings.check_axis(varied, request.x)
    if request.reach is not None:
        findings.check_question(varied, request.reach, of)

    result = SweepResult.of(design, run(design, out, Processes(), scheduler, timeout))
    failures = [row["error"] for row in result.rows if row["error"]]
    if len(failures) == len(result.rows):
        raise AcquisitionError(f"every trial in {out} failed. The first: {failures[0]}")
    figure = result.plot(request.x or (of if of in varied else None), request.reach)
    figure.suptitle(printable(Path(request.input).name), parse_math=False)
    save_picture(figure, plot)
    answers = [] if request.reach is None else result.fewest(request.reach, of)
    if not as_json:
        _print_points(result)
        _print_answers(answers, request.reach, of)
    summary = {
        "trials": len(result.rows),
        "failed": len(failures),
        "points": [asdict(point) for point in result.points],
        "fewest": [asdict(answer) for answer in answers],
        "table": str(out),
        "plot": str(plot),
    }
    if failures:
        notice(f"warning: {len(failures):,} of the trials failed. The first: {failures[0]}")
    if warned := [row["warnings"] for row in result.rows if row["warnings"]]:
        notice(f"warning, in {len(warned):,} of the trials. The first: {warned[0]}")
    report(summary | {"seconds": time.monotonic() - started}, as_json)


def _default_table(request: Request) -> Path:
    """Named after the TOML file, unless the table or its plot would have the signal's name."""
    stem = request.file.stem if request.file else "sweep"
    taken = Path(request.input).name in (f"{stem}.csv", f"{stem}.png")
    return Path(f"{stem}-table.csv" if taken else f"{stem}.csv")


def _mention_mean(samples: Samples) -> None:
    """A capture on a large bias scores far higher than its waveform alone would."""
    gain = decibels(float(np.linalg.norm(samples)), float(np.linalg.norm(samples - samples.mean())))
    if _NOTABLE_MEAN_DB < gain < EXACT_DB:
        notice(f"the signal's mean counts as signal, and adds {gain:.1f} dB to every SNR")


def run(
    design: Sweep, table: Path, local: Workers, scheduler: str | None, timeout: float | None
) -> list[Row]:
    """Check a sweep and complete its table, with a progress bar."""
    with progress(table.name, len(design)) as advance:
        workers = choose_workers(scheduler, local, timeout, notice)
        try:
            return design.run(table, workers, advance, notice)
        except Stopped:
            notice(f"the finished trials are in {table}: run the same command to resume")
            raise


def _print_points(result: SweepResult) -> None:
    if len(result.points) > _POINTS_SHOWN:
        return
    figures = ["decisions per sample", "median SNR (dB)", "worst", "best", "warned", "failed"]
    print_table([*result.varied, *figures], map(_cells, result.points))


def _cells(point: SweepPoint) -> list[object]:
    snrs = map(_figure, (point.snr_db, point.worst_snr_db, point.best_snr_db))
    cost = _figure(point.decisions_per_sample, ".4g")
    return [*point.settings.values(), cost, *snrs, point.warned or "", point.failed or ""]


def _print_answers(answers: list[Fewest], reach: float | None, of: str) -> None:
    if answers:
        print(f"The fewest {of} for a median SNR of {reach:g} dB:")
        for answer in answers:
            head = f"{describe(answer.settings)}: " * bool(answer.settings)
            print(f"  {head}{_spell(answer)}")
        print()


def _spell(answer: Fewest) -> str:
    point = answer.point
    if point.snr_db is None:
        return "not reached, since every trial failed"
    chosen = {key: value for key, value in point.settings.items() if key not in answer.settings}
    if answer.reached:
        verdict = describe(chosen) or "reached"
    else:
        verdict = f"not reached; the nearest is {describe(chosen)}" if chosen else "not reached"
    return (
        f"{verdict} ({_figure(point.decisions_per_sample, '.4g')} "
        f"decisions per sample, {_figure(point.snr_db)} dB, at worst {_figure(point.worst_snr_db)}"
        f"{f', {point.failed} failed' * bool(point.failed)})"
    )


def _figure(value: float | None, form: str = ".1f") -> str:
    return "–" if value is None else format(value, form)
