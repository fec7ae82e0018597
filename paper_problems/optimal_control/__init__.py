"""The general problem, which follows no paper. See `paper_problems.OptimalControl`."""
