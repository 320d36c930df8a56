"""Run the sweep that a request describes, draw it, and answer its question."""

from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

from onebit.feedback.monitoring import Notify, Progress
from onebit.feedback.text import printable
from onebit.files.opening import announce, open_signal
from onebit.files.paths import check_target
from onebit.files.picture import check_picture, default_picture, save_picture
from onebit.files.signals import Signal
from onebit.studies import findings
from onebit.studies.findings import Fewest, SweepResult
from onebit.studies.request import Request
from onebit.studies.sweeping import design_sweep
from onebit.studies.trials import SINE, Row, Sweep
from onebit.workers.choice import choose_workers
from onebit.workers.local import Processes
from onebit.workers.task import Workers
from protocol.errors import AcquisitionError, OnebitError


@dataclass(frozen=True)
class Runner:
    """Where trials run, and who is told of them."""

    scheduler: str | None
    timeout: float | None
    notify: Notify
    progress: Progress

    def run(self, design: Sweep, table: Path, local: Workers) -> list[Row]:
        """Check a sweep and complete its table."""
        workers = choose_workers(self.scheduler, local, self.timeout, self.notify)
        try:
            return design.run(table, workers, self.progress, self.notify)
        except Exception:
            raise
        except BaseException:  # Ctrl-C, or a signal to stop
            self.notify(f"the finished trials are in {table}: run the same command to resume")
            raise


@dataclass(frozen=True)
class Answer:
    """A finished sweep, and the least of `cost` that reaches the request's SNR."""

    result: SweepResult
    cost: str
    fewest: list[Fewest]
    summary: dict[str, Any]


def answer(request: Request, out: Path | None, plot: Path | None, runner: Runner) -> Answer:
    """Check everything, run what the table lacks, then draw and answer."""
    out = out or _default_table(request)
    if out.suffix.lower() != ".csv":
        raise OnebitError(f"cannot write {out}: a sweep's table must end in .csv")
    plot = plot or default_picture(out.with_suffix(".png"))
    check_target(out, request.input)
    check_picture(plot, request.input)
    signal: Signal | str = SINE
    if request.input != SINE or Path(SINE).is_file():
        with open_signal(request.input, request.reading) as recording:
            signal = Signal(recording.read(0, recording.shape[0]))
            announce(request.input, recording, runner.notify)
    design = design_sweep(signal, request.grid, request.trials)
    varied = findings.varied_in(design)
    cost = request.fewest or findings.natural_cost(varied)
    findings.check_axis(varied, request.x)
    asked = request.reach is not None or request.enob is not None
    if asked:
        findings.check_question(varied, request.reach, cost, request.enob, signal is SINE)

    result = SweepResult.of(design, runner.run(design, out, Processes()))
    failures = [row["error"] for row in result.rows if row["error"]]
    if len(failures) == len(result.rows):
        raise AcquisitionError(f"every trial in {out} failed. The first: {failures[0]}")
    figure = result.plot(
        request.x or (cost if cost in varied else None), request.reach, enob=request.enob
    )
    figure.suptitle(printable(Path(request.input).name), parse_math=False)
    save_picture(figure, plot)
    fewest = result.fewest(request.reach, cost, enob=request.enob) if asked else []
    if failures:
        runner.notify(f"warning: {len(failures):,} of the trials failed. The first: {failures[0]}")
    if warned := [row["warnings"] for row in result.rows if row["warnings"]]:
        runner.notify(f"warning, in {len(warned):,} of the trials. The first: {warned[0]}")
    summary = {
        "trials": len(result.rows),
        "failed": len(failures),
        "points": [asdict(point) for point in result.points],
        "fewest": [asdict(one) for one in fewest],
        "table": str(out),
        "plot": str(plot),
    }
    return Answer(result, cost, fewest, summary)


def _default_table(request: Request) -> Path:
    """Named after the TOML file, unless the table or its plot would have the signal's name."""
    stem = request.file.stem if request.file else "sweep"
    taken = Path(request.input).name in (f"{stem}.csv", f"{stem}.png")
    return Path(f"{stem}-table.csv" if taken else f"{stem}.csv")
