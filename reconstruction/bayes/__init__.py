"""The `bayes` method: expectation propagation, with each threshold at the posterior mean.

`sites` turns decisions into Gaussian factors, `levels` learns how large each coefficient is,
`coefficients` joins those to a dictionary, `posterior` combines them for one frame, and
`estimator` runs a batch. Inside this package r = 1.
"""
