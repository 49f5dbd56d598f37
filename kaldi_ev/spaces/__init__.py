"""Offline: what the training speakers teach about how voices differ. Arrays only, no files."""
