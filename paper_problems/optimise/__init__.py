"""Optimisers. They see a problem as matrices, and know nothing of its mesh."""
