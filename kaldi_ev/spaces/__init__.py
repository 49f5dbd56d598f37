"""Training: how voices differ, learnt from the training speakers' statistics. build.py runs the steps.

The code works on arrays, and opens no files. util/arrays.py has the letters used for shapes.
"""
