"""The exception that this package raises for a user's input."""


class MeshError(ValueError):
    """A mesh, or a name in it, that cannot be used. Raised on all ranks."""
