"""Likelihoods by transition matrices, which series with the same dynamics share.

Before anything is compiled, `sizing` chooses the nodes from the data and `layout` arranges
the series in blocks. In compiled code, `moves` makes a block's matrices from the parameters
and `filtering` applies them to its observations. `likelihood` joins these up.
`traced` does the first two jobs in compiled code, for data whose numbers are not known.
"""
