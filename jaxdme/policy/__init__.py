"""The one place that chooses a method, refines it, or gives way to the next.

A job has a list of *candidates*, which are methods in the order in which to try them.

| Module | Holds |
|---|---|
| `solves` | The candidates of `solve`, `first_passage` and `optimise_schedule` |
| `likelihoods` | Those of `log_likelihood` and `fit` |
| `fits` | Those for the search of a fit, and for the questions after it |
| `several` | Those of all these jobs, for several variables |
| `budgets` | How many nodes a candidate gets for some data, and when it is too costly |
| `trials` | The loop that tries the candidates of any job |
"""
