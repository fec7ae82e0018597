"""From a description to matrices, with P1 elements."""
