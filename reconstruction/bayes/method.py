"""`bayes`: its defaults, and how it spends a budget."""

from reconstruction.method import Method, imported_when_used, short_blocks

BAYES = Method(
    name="bayes",
    estimator=imported_when_used("reconstruction.bayes.estimator", "BayesEstimator"),
    plan_blocks=lambda budget: short_blocks(budget, max(1, budget.size // 16), 12, 64),
    decodes=None,
    frame=(128, 8),
    dictionary=("dct", "gradient"),
    batch=(64, 1024),
    frame_bytes=lambda size: size * (36 * size + 1536),
    shares_budget=True,
    calibrates=True,
    options=("dictionary",),
)
