"""The GMM, its tree, and an adapted speaker."""
