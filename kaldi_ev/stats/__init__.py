"""The E step: Gaussian selection, Gaussian posteriors and accumulation."""
