"""From the names in `free` to the unconstrained vector that a search moves."""
