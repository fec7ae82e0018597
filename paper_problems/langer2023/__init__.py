"""Langer, Löscher, Steinbach and Yang (2023): adaptive tracking. See `paper_problems.Tracking`."""
