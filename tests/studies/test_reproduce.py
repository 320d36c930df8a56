from pathlib import Path

import numpy as np
import pytest

from onebit.cli.app import app
from onebit.studies import error_curve, phantom
from onebit.studies.trials import estimate_path
from onebit.workers.local import Threads
from tests.support import cli, table_of


@pytest.mark.slow
def test_the_quick_error_curve_stands_beside_the_authors():
    done = cli("reproduce", "error-curve", "--quick", "--trials", 2)
    assert done.returncode == 0
    assert "NOT THE FULL SIZE" in done.stdout
    assert "(-171)" in done.stdout
    stem = "results/error-curve-quick-trials-2"
    assert Path(f"{stem}.png").read_bytes().startswith(b"\x89PNG")
    means = {(r["curve"], r["measurements"]): r for r in table_of(f"{stem}-means.csv")}
    trials = [
        r for r in table_of(f"{stem}.csv") if (r["method"], r["measurements"]) == ("lp", "20500")
    ]
    mean = np.mean([10 ** (-float(row["snr_db"]) / 20) for row in trials])
    assert float(means["lp", "20500"]["error_db"]) == pytest.approx(20 * np.log10(mean))
    assert float(means["ssr, T = 30", "20500"]["error_db"]) < -171


def test_the_signal_models():
    dictionary, signal = error_curve.paper_problem(3, "null-space")
    np.testing.assert_allclose(dictionary @ dictionary.T, np.eye(50), atol=1e-12)
    assert np.count_nonzero(np.abs(dictionary.T @ signal) < 1e-12 * np.linalg.norm(signal)) == 49
    coefficients = dictionary.T @ error_curve.paper_problem(3)[1]
    assert 570 < (np.abs(coefficients).sum() / np.linalg.norm(coefficients)) ** 2 < 690


def test_the_full_sizes_are_the_papers():
    curve = error_curve.design("synthesis", error_curve.TRIALS, quick=False)
    assert curve.trials == 100
    assert {grid.axes["measurements"][-1].value for grid in curve.grids} == {20_500}
    image = phantom.Phantom(phantom.SIDE, phantom.TILE)
    assert (image.measurements, len(image.design())) == (10**5, 3 * 64 + 1)
    assert phantom.Phantom(256, 32, stages=20).note("ssr") == "T = 20, as printed"


@pytest.mark.slow
def test_the_phantom_is_put_together_from_its_tiles_even_if_one_was_deleted():
    subject, table = phantom.Phantom(16, 8), Path("t.csv")
    subject.design().run(table, Threads())
    estimate_path(table, 11).unlink()
    rows = subject.design().run(table, Threads())
    assert [int(row["row"]) for row in table_of(table)] == list(range(13))
    images = subject.assemble(rows, table)
    for image in images:
        errors = [float(row["rms_error"]) for row in rows if row["method"] == image.method]
        assert image.psnr_db == pytest.approx(-10 * np.log10(np.mean(np.square(errors))))
    assert [round(image.decisions_per_pixel, 1) for image in images[:2]] == [97.7, 97.7]


@pytest.mark.slow
def test_the_quick_phantom_stands_beside_the_paper(monkeypatch, capsys):
    monkeypatch.setattr(phantom, "QUICK_SIDE", 32)
    app(["reproduce", "phantom", "--quick"], standalone_mode=False)
    printed = capsys.readouterr().out
    assert "NOT THE FULL SIZE" in printed
    ours, theirs = next(x for x in printed.splitlines() if x.startswith("ssr")).split()[1:3]
    assert float(ours) >= float(theirs) == 118.25
    assert Path("results/phantom-quick.png").read_bytes().startswith(b"\x89PNG")
