"""Work on directories: training, the embedded decoder, scoring, comparison, plots and the demo's corpus."""
