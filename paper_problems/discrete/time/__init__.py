"""A description in time: the P1 matrices of each stage, stacked into those of all times."""
