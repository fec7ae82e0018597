"""Liu, Gong and Yan (2009): bounds on the state. See `paper_problems.StateConstrained`."""
