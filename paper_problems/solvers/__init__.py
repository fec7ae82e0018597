"""PETSc pieces that the papers share."""
