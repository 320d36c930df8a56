"""The `bayes` method: expectation propagation, with each threshold at the posterior mean.

    estimator   runs a batch: thresholds out, decisions in
    policy      decides when to probe, refit, widen and learn. The modules below only compute
    posterior   the product of three kinds of Gaussian factor:
      sites         one for each decision
      coefficients  the prior on the frame, from the `levels` of its coefficients
      terms         the prior on the front end's faults; `noise` measures the comparator's
    stream      each frame's basis and first prior, from the `lesson` of other frames

docs/methods.md has the equations. Inside this package r = 1.
"""
