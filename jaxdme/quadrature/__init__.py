"""Integration that follows a law: where to put nodes, and what to weigh them by."""
