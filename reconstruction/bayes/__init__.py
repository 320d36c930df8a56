"""The `bayes` method: expectation propagation, with each threshold at the posterior mean.

    estimator   runs a batch: thresholds out, decisions in
    posterior   the inference, at a `pace`. It multiplies three kinds of Gaussian factor:
      sites         one for each decision
      coefficients  the prior on the frame, from the `levels` of its coefficients
      terms         the prior on the front end's faults
    stream      what earlier frames teach: the usual levels, and a basis to rival the dictionary
    watchdog    notices when the inference is too sure of itself; `noise` measures the comparator

docs/methods.md has the equations. Inside this package r = 1.
"""
