"""Sequential quadratic programming, for a state equation that is not linear."""
