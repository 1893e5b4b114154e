"""A separate fit for each of many groups: `fit_each`.

A *unit* is the groups that share one estimate, such as the replicates of a locus. A `task`
has some units and all that is asked of them. First `shared` estimates what all units have in
common, by a `common_search`. Then `work` divides them into parts, and gives a whole `fit` to
those that need one. The rest are fitted `together`: `lattice` and `profiles` search for all
their maxima at once. `windows` evaluates their likelihoods on matrices that they share, or
else `closed_form` does.

For the p-values, `null` simulates units like the real ones, from `starts` like theirs. They
are fitted in the same way, and `calibration` ranks each real unit among them. `sampling`
finds a shared base sample or a filter in the table, for both `null` and `common_search`.
"""
