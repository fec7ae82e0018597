"""A user's case file: its schema, formulas and data files, and the run that it describes."""
