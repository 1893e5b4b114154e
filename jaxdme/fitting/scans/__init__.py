"""A separate fit for each of many groups: `fit_each`."""
