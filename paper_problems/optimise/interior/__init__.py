"""An interior-point method, for bounds on the state and the control, sparsity and no weight."""
