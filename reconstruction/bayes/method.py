"""`bayes`: its defaults, and how it spends a budget."""

from reconstruction.method import Method, Setup, imported_when_used, short_blocks


def _constants(setup: Setup) -> dict[str, float]:
    # Behind a DAC the posterior gets narrower than a step, and only an analogue front end's extra
    # thresholds then check it. So a DAC counts as analogue, whatever the sensor says.
    constants = {"analogue": 1.0} if setup.has_dac else {}
    constants["learns"] = 1.0  # a log without it has no pilots, and only the first two terms
    if setup.has_own_matrix:
        constants["any_rows"] = 1.0  # a log without it took A to be like a Gaussian one
    return constants | ({"origin": setup.sparse_about} if setup.sparse_about else {})


BAYES = Method(
    name="bayes",
    estimator=imported_when_used("reconstruction.bayes.estimator", "BayesEstimator"),
    plan_blocks=lambda budget: short_blocks(budget, max(1, budget.size // 16), 12, 64),
    decodes=None,
    frame=(128, 8),
    dictionary=("dct", "gradient"),
    batch=(128, 1024),
    frame_bytes=lambda size: size * (36 * size + 1536),
    constants=_constants,
    # The last two are retired.
    known_constants=("analogue", "origin", "learns", "any_rows", "overshoot", "return_odds"),
    allows_for_centre=True,
    shares_budget=True,
    calibrates=True,
    pools=lambda constants: bool(constants.get("learns")),
    options=("dictionary", "calibration"),
)
