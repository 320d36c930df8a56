"""`onebit sine`."""

from pathlib import Path
from typing import Annotated

from acquisition.options import ControllerOptions, SensorOptions
from onebit.cli.console import report
from onebit.cli.parameters import Faults, Json, flag
from onebit.loop.plugins import with_front_end, with_plugins


def command(
    *,
    samples: Annotated[int, flag("The record's length.", min=64, max=2**20)] = 4096,
    frequency: Annotated[float, flag("In cycles per sample.", min=0.001, max=0.499)] = 0.0473,
    level: Annotated[float, flag("In dB below full scale.", min=0, max=200)] = 0.5,
    plot: Annotated[Path | None, flag("Draw the spectrum in this .png, .svg or .pdf file.")] = None,
    as_json: Json = False,
    sensing: SensorOptions,
    faults: Faults,
    control: ControllerOptions,
) -> None:
    """Put a sine through the loop, and give SNDR, ENOB, SFDR and THD as IEEE 1241 defines them."""
    from onebit.bench.sine.run import run_sine_test

    options = vars(with_plugins(control)) | vars(with_front_end(sensing, faults))
    report(run_sine_test(samples, frequency, level, plot, options), as_json)
