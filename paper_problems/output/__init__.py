"""A solution's files, pictures and page."""
