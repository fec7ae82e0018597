"""Hou (2014): bounds on the control. See `paper_problems.ControlConstrained`."""

SCHEMES = ("variational", "clipped")
METHODS = ("fieldsplit", "direct", "projected-gradient")
