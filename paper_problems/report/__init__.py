"""Compare with the print, and show the result."""
