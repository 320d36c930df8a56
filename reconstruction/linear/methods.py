"""`linear` and `linear-int`: their defaults, and how they spend a budget."""

from dataclasses import replace

from protocol.errors import OnebitError
from reconstruction.linear.estimator import LinearEstimator, choose_trust
from reconstruction.linear.integer import IntegerLinearEstimator, fraction_bits
from reconstruction.method import Method, short_blocks


def _check_integer(size: int, matrix: str, dac_bits: int | None) -> None:
    if matrix != "rademacher" or dac_bits is None:
        raise OnebitError("linear-int needs the rademacher matrix, and a front end with a DAC")
    fraction_bits(dac_bits, size)


LINEAR = Method(
    name="linear",
    estimator=LinearEstimator,
    plan_blocks=lambda budget: short_blocks(budget, max(1, budget.size // 4), 24, 96),
    decodes=("linear",),
    dictionary=("identity", "identity"),
    batch=(2048, 2048),
    shared_bytes=lambda size, block_size, stages: 8 * block_size * (size * stages + 6 * block_size),
    constants=lambda setup: {"trust": choose_trust(setup.size, setup.block_size)},
    known_constants=("trust",),
    reads_thresholds=False,
    options=("calibration",),
)
LINEAR_INT = replace(
    LINEAR,
    name="linear-int",
    estimator=IntegerLinearEstimator,
    decodes=("linear-int",),
    hardware="a ±1 analogue matrix, a DAC, a comparator and a processor with a table of gains",
    matrix="rademacher",
    constants=lambda setup: {**LINEAR.constants(setup), "frame": setup.size},
    known_constants=("trust", "frame"),
    check=_check_integer,
    exports_tables=True,
    options=(),
)
