"""Judging methods: error rates, significance, adaptation curves and plots."""
