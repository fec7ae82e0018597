"""Liu, Gong and Yan (2009): bounds on the state. See `paper_problems.StateConstrained`."""

METHODS = ("morley", "lagrange")
ALGORITHMS = ("newton", "sor", "uzawa")
STOPPING_RULES = ("residual", "printed")
