"""The scripts of `steps_ev`: one module a step."""
