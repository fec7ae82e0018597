"""Langer, Löscher, Steinbach and Yang (2023): adaptive tracking. See `paper_problems.Tracking`."""

REGULARIZATIONS = ("variable", "energy", "l2")
MESH_SIZES = ("spacing", "volume")
METHODS = (
    "direct",
    "schur-lumped",
    "schur-diagonal",
    "schur-plain",
    "gmres",
    "minres",
    "bramble-pasciak",
    "nested",
    "one-field",
)
