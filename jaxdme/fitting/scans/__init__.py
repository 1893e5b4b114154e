"""A separate fit for each of many groups: `fit_each`.

A *unit* is the groups that share one estimate, such as the replicates of a locus. `work`
divides the units into parts, and gives a whole `fit` to those that need one. The rest are
fitted `together`: `lattice` searches for all their maxima at once, and `windows` evaluates
their likelihoods on matrices that they share.
"""
