"""Simulating paths. This is no method: `Ensemble` averages them, and a grid places nodes by them.

`stepping` carries them through time, with steps whose length `step_size` chooses. `moves` takes
one step by a formula from `schemes`, and `reflection` and `near_ends` correct it beside an end.
`together` is the step of several variables that share their noises.
"""
