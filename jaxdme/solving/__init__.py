"""From forces forward to laws: `solve`, `first_passage`, `simulate`, `sweep`, `compare`."""
