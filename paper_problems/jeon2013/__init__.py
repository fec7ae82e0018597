"""Jeon and Lee (2013): flux control. See `paper_problems.FluxControl`."""
