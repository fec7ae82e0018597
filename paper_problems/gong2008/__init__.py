"""Gong, Li, Yan and Zhao (2008): bioluminescence. See `paper_problems.SourceRecovery`."""

CONTROL_SPACES = ("P0", "P1")
SCHEMES = ("variational", "clipped")
METHODS = ("fieldsplit", "direct")
