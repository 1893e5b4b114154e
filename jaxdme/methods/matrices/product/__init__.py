"""The whole law of two or three variables, as masses on a product of nodes.

`axes` gives each variable its nodes, and `survey` finds where they should lie from simulated
states. `filter` moves the masses by the coefficients in `tables`, or by
a matrix from `repeats`.
 `law` answers questions about them, and `solution` checks a
solve against a coarser one, as `passage`
does a first passage. `settings` puts these together for `TransitionMatrices`.
"""
