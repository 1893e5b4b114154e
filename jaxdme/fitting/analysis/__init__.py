"""Questions to a fit: residuals, hidden states, forecasts and risks."""
