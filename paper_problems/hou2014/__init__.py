"""Hou (2014): bounds on the control. See `paper_problems.ControlConstrained`."""
