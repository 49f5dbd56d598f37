"""The E step: from features and posteriors to a speaker's sufficient statistics."""
