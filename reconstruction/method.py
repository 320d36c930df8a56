"""What a method declares of itself: its estimator, its defaults and its rule for a budget."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from importlib import import_module

from reconstruction.estimator import Estimator, Prior, Problem

MakeEstimator = Callable[[Problem, Sequence[int], Prior], Estimator]


@dataclass(frozen=True)
class BudgetRequest:
    """What the user fixed of a frame's budget. None leaves it to the method."""

    size: int  # n
    measurements: int | None  # m
    stages: int | None  # T
    has_target: bool  # frames stop by themselves, so T is only a cap
    is_tile: bool = False


@dataclass(frozen=True)
class BlockPlan:
    """How a frame's budget is spent."""

    block_size: int  # q
    stages: int  # T
    constants: Mapping[str, float] = field(default_factory=dict)  # that this plan calls for


@dataclass(frozen=True)
class Setup:
    """What a method's constants may depend on."""

    size: int  # n
    block_size: int  # q
    has_dac: bool
    sparse_about: float | None  # where zero lies in a centred frame, if sparsity depends on that
    has_own_matrix: bool = False


@dataclass(frozen=True, kw_only=True)
class Method:
    """One way to choose thresholds and estimate frames. Pairs are (for 1-D frames, for tiles)."""

    name: str
    estimator: MakeEstimator
    plan_blocks: Callable[[BudgetRequest], BlockPlan]
    decodes: tuple[str, ...] | None  # the methods whose logs it can read; None for all
    hardware: str = "an analogue matrix, a DAC and a comparator, and a PC in the loop"
    matrix: str = "gaussian"  # the kind that suits it
    frame: tuple[int, int] = (64, 8)
    dictionary: tuple[str, str] = ("dct", "redundant-haar")
    batch: tuple[int, int] = (64, 64)
    frame_bytes: Callable[[int], int] = lambda size: 64 * size  # of the estimator's state
    shared_bytes: Callable[[int, int, int], int] = lambda size, block_size, stages: 0
    constants: Callable[[Setup], Mapping[str, float]] = lambda setup: {}  # for a new log
    known_constants: tuple[str, ...] = ()  # a log with any other is refused
    allows_for_centre: bool = False  # it uses `Setup.sparse_about`
    check: Callable[[int, str, int | None], None] = lambda size, matrix, dac_bits: None
    reads_thresholds: bool = True  # `update` does not just assume those that it asked for
    shares_budget: bool = False  # its predicted error is good enough to move decisions by
    calibrates: bool = False  # it pools what a batch's frames show of an analogue front end
    pools: Callable[[Mapping[str, float]], bool] = lambda constants: False  # see `Plan.pools`
    exports_tables: bool = False  # its estimator has `firmware_tables`
    options: tuple[str, ...] = ("dictionary", "solver")  # those that not every method takes


def imported_when_used(module: str, name: str) -> MakeEstimator:
    """An estimator that is imported on first use, since Numba alone takes half a second."""

    def start(problem: Problem, frames: Sequence[int], prior: Prior) -> Estimator:
        make: MakeEstimator = getattr(import_module(module), name)
        return make(problem, frames, prior)

    return start


def short_blocks(budget: BudgetRequest, block_size: int, usual: int, with_target: int) -> BlockPlan:
    """Blocks of at most `block_size` that use nearly all of the budget.

    With no budget given, a sample gets `usual` decisions, or up to `with_target` under a target.
    """
    per_sample = with_target if budget.has_target else usual
    measurements = budget.measurements or max(per_sample * budget.size, budget.stages or 1)
    if budget.stages is not None:
        return BlockPlan(measurements // budget.stages, budget.stages)
    while block_size > 1 and (
        measurements % block_size > measurements / 50 or measurements < 8 * block_size
    ):
        block_size -= 1
    return BlockPlan(block_size, measurements // block_size)
