"""Measuring accuracy: scoring, comparing methods, plots, and the demo's corpus."""
