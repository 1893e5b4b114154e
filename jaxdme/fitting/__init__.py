"""From data back to forces: `log_likelihood`, `fit`, and all that follows a fit."""
