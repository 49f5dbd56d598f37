"""Simulated rooms, noises and microphones: they are made from features alone, and training learns their effect."""
