"""Small helpers for every layer: arrays, threads, progress, and the log of EM's gains."""
