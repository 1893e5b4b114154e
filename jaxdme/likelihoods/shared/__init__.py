"""Likelihoods by transition matrices, which groups with the same dynamics share."""
