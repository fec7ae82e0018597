"""Linear algebra: assembly, block systems, Krylov methods, multigrid and SNES."""
