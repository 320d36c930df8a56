"""The decoder of `tracking`: a moving input, from decisions with any thresholds and times.

    smoother   `smooth` decodes one window, by expectation propagation. It multiplies:
      sites      a Gaussian factor for each decision
      prior      an autoregressive model of the input, learned from the same window
    doubts     what to add to the predicted error
    grid       the unknowns, two per sample, and how the input between them is interpolated
    band       the Gaussian posterior of the unknowns, whose precision is a band matrix

docs/tracking.md has the model. Values are in DAC codes, and times in sample periods.
"""
