"""The probability of data, given a model, its forces, a start and a method.

Those five are a `Setup`. `evaluate` picks the `Likelihood` that suits it: `filtered` for a
noisy series, `exact` for an exact one, `snapshots`, `moments`, or the matrices in `shared`.
Nothing here chooses a method or refines one.
"""
