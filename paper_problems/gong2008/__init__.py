"""Gong, Li, Yan and Zhao (2008): bioluminescence. See `paper_problems.SourceRecovery`."""
