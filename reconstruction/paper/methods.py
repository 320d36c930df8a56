"""`ssr`, and the baselines `lp` and `cp`: their defaults, and how they spend a budget."""

from math import log2

from protocol.errors import OnebitError
from reconstruction.estimator import PRECISION
from reconstruction.method import BlockPlan, BudgetRequest, Method, imported_when_used

_HALVINGS = round(-log2(PRECISION)) + 1
_DEFAULT_STAGES = 14
# From this n on, SSR's step falls short by a steady share. Lengthened by this c, it halves even a
# dense frame's error with this q/n. docs/methods.md has the reasons.
_LARGE_TILE, _RELAXATION, _RELAXED_BLOCK = 256, 2.4, 4.85


def _halving_block(size: int) -> int:
    """A q at which a stage halves even a dense frame's error, with room to spare."""
    return max(10 * size, 8 * size + 40)


def _plan_halvings(budget: BudgetRequest) -> BlockPlan:
    if budget.measurements is None:
        default = _HALVINGS if budget.has_target else _DEFAULT_STAGES
        return BlockPlan(_halving_block(budget.size), budget.stages or default)
    if budget.stages is None and budget.is_tile and budget.size >= _LARGE_TILE:
        stages = min(_HALVINGS, int(budget.measurements / (_RELAXED_BLOCK * budget.size)))
        if stages > 1:
            return BlockPlan(budget.measurements // stages, stages, {"relaxation": _RELAXATION})
    # Below about 7n a stage falls short of halving; above, more stages beat larger ones.
    stages = budget.stages or max(1, min(_HALVINGS, budget.measurements // (7 * budget.size + 30)))
    return BlockPlan(budget.measurements // stages, stages)


def _plan_one_block(budget: BudgetRequest) -> BlockPlan:
    if budget.stages not in (None, 1):
        raise OnebitError(f"lp and cp take one block, not {budget.stages} stages: use method ssr")
    return BlockPlan(budget.measurements or _DEFAULT_STAGES * _halving_block(budget.size), 1)


_ADAPTIVE = imported_when_used("reconstruction.paper.adaptive", "AdaptiveEstimator")

SSR = Method(
    name="ssr",
    estimator=_ADAPTIVE,
    plan_blocks=_plan_halvings,
    decodes=("ssr", "cp", "lp"),
    known_constants=("relaxation",),
    options=("dictionary", "solver", "sparsity", "calibration"),
)
LP = Method(
    name="lp",
    estimator=imported_when_used("reconstruction.paper.lp", "LpEstimator"),
    plan_blocks=_plan_one_block,
    decodes=("lp", "cp"),
)
CP = Method(
    name="cp",
    estimator=_ADAPTIVE,
    plan_blocks=_plan_one_block,
    decodes=("cp", "lp"),
    options=("dictionary", "solver", "sparsity", "calibration"),
)
