"""How well the data determine the estimates: standard errors, intervals, the bootstrap."""
