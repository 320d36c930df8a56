"""`onebit reproduce`."""

import time
from dataclasses import asdict, dataclass
from pathlib import Path

from onebit.cli.console import notice, print_table, report
from onebit.cli.sweep import run
from onebit.files.paths import make_folder
from onebit.files.picture import check_picture, save_picture
from onebit.studies import error_curve, phantom
from onebit.studies.trials import Row, Sweep
from onebit.workers.local import Processes, Threads
from onebit.workers.task import Workers
from protocol.errors import AcquisitionError, OnebitError

_REDUCED = "NOT THE FULL SIZE"


@dataclass(frozen=True)
class Place:
    """Where an experiment runs, and where its files go."""

    folder: Path
    scheduler: str | None
    timeout: float | None

    def table(self, name: str, quick: bool, **changed: object) -> Path:
        """A name for each variant, so that none is taken for another's to resume."""
        make_folder(self.folder)
        parts = [f"{key}-{value}" for key, value in changed.items() if value is not None]
        path = self.folder / f"{'-'.join([name, *['quick'] * quick, *parts])}.csv"
        check_picture(path.with_suffix(".png"))
        return path

    def run(self, design: Sweep, table: Path, local: Workers) -> list[Row]:
        """Every row. A mean over fewer would not be the experiment."""
        rows = run(design, table, local, self.scheduler, self.timeout)
        if failed := [row for row in rows if row["error"]]:
            raise AcquisitionError(
                f"{len(failed):,} trials failed. Delete their lines in {table} to try them again. "
                f"The first: {failed[0]['error']}"
            )
        return rows


def run_error_curve(
    quick: bool, model: str, trials: int | None, place: Place, as_json: bool
) -> None:
    """Run the first experiment, and set our figures beside the authors'."""
    started = time.monotonic()
    other_model = None if model == "synthesis" else model
    count = trials or (error_curve.QUICK_TRIALS if quick else error_curve.TRIALS)
    design = error_curve.design(model, count, quick)
    table = place.table("error-curve", quick, model=other_model, trials=trials)
    points = error_curve.means(place.run(design, table, Processes()))
    full = not quick and count >= error_curve.TRIALS
    title = f"n = {error_curve.SIZE}, N = {error_curve.ATOMS}, {model} model, {count} trials"
    title = title if full else f"{_REDUCED}: {title}, where the paper has {error_curve.TRIALS}"
    means, plot = table.with_stem(f"{table.stem}-means"), table.with_suffix(".png")
    error_curve.write_means(points, means)
    save_picture(error_curve.draw(points, title), plot)
    _announce(title, as_json)
    if not as_json:
        _print_means(points)
    summary = {"full_size": full, "trials": len(design), "points": [asdict(p) for p in points]}
    files = {"table": str(table), "means": str(means), "plot": str(plot)}
    report(summary | files | {"seconds": time.monotonic() - started}, as_json)


def _print_means(points: list[error_curve.Mean]) -> None:
    budgets = list(error_curve.AUTHORS["lp"])
    cells: dict[str, list[str]] = {}
    for point in points:
        if point.measurements in budgets:
            theirs = "" if point.authors_db is None else f" ({point.authors_db})"
            cells.setdefault(point.curve, []).append(f"{point.error_db:.1f}{theirs}")
    print("The mean of ‖f − f̂‖/‖f‖ in dB, with the authors' in brackets:")
    print_table(["", *(f"m = {m:,}" for m in budgets)], ([c, *row] for c, row in cells.items()))
    print("Ten halvings cannot reach the authors' last figure. Their code shrinks faster.\n")


def run_phantom(
    quick: bool, tile: int | None, stages: int | None, place: Place, as_json: bool
) -> None:
    """Run the second experiment, and set our figures beside the paper's."""
    started = time.monotonic()
    if tile not in (None, 8, 16, 32):
        raise OnebitError(f"--tile is 8, 16 or 32, not {tile}")
    side, usual = (
        (phantom.QUICK_SIDE, phantom.QUICK_TILE) if quick else (phantom.SIDE, phantom.TILE)
    )
    subject = phantom.Phantom(side, tile or usual, stages)
    table = place.table("phantom", quick, tile=tile, stages=stages)
    images = subject.assemble(place.run(subject.design(), table, Threads()), table)
    title = f"PSNR on {side}×{side} pixels, in tiles of {subject.tile}×{subject.tile}"
    if quick:
        title = f"{_REDUCED}: {title}, where the paper has {phantom.SIDE} and {phantom.TILE}"
    plot = table.with_suffix(".png")
    save_picture(phantom.draw(images, title), plot)
    _announce(title, as_json)
    methods = [
        {
            "method": image.method,
            "psnr_db": image.psnr_db,
            "paper_psnr_db": phantom.PAPER_PSNR_DB.get(image.method),
            "decisions_per_pixel": image.decisions_per_pixel,
            "note": image.note,
        }
        for image in images
    ]
    if not as_json:
        _print_images(images)
    warnings = [
        f"{i.method}: {i.warned} trials have warnings; see {table}" for i in images if i.warned
    ]
    summary = {"full_size": not quick, "methods": methods, "warnings": warnings}
    files = {"table": str(table), "plot": str(plot)}
    report(summary | files | {"seconds": time.monotonic() - started}, as_json)


def _print_images(images: list[phantom.Image]) -> None:
    print_table(
        ["", "PSNR (dB)", "the paper's", "decisions per pixel", ""],
        (
            [
                image.method,
                f"{image.psnr_db:.2f}",
                phantom.PAPER_PSNR_DB.get(image.method, ""),
                f"{image.decisions_per_pixel:.3g}",
                image.note,
            ]
            for image in images
        ),
    )
    print("The paper's lp and cp score as a blank image does. Ours are at full strength.\n")


def _announce(title: str, as_json: bool) -> None:
    (notice if as_json else print)(title)
