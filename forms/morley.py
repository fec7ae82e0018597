"""The Morley element: quadratics that share vertex values and normal derivatives at edge midpoints.

FFCx cannot map it, because normal derivatives do not transform affinely. So write your forms on
`Morley.space`, which is discontinuous P2. The Morley space is a subspace of that, spanned by the
columns of a sparse matrix P, and its matrices are PᵀAP.
"""

import basix
import numpy as np
import ufl
from dolfinx import fem, la
from dolfinx.fem import petsc
from dolfinx.mesh import Mesh, exterior_facet_indices
from numpy.typing import NDArray
from petsc4py import PETSc
from ufl.core.expr import Expr

from forms.jit import compile_expression, compile_form

#: The vertices of the edge opposite each vertex.
_EDGES = np.array([[1, 2], [0, 2], [0, 1]])


class Morley:
    """The Morley space on a triangle mesh. All methods are collective.

    Args:
        mesh: Straight triangles in the plane.

    Attributes:
        space: Discontinuous P2, for trial functions, test functions and results.
        nodes: Continuous P2, whose dofs number the Morley unknowns: a value at each vertex, and a
            normal derivative on each edge.
        prolongation: P, from those unknowns to the dofs of `space`.

    Raises:
        ValueError: For any other mesh.
    """

    def __init__(self, mesh: Mesh) -> None:
        is_plane = mesh.geometry.dim == mesh.topology.dim == 2
        if not is_plane or mesh.geometry.dofmaps[0].shape[1] != 3:
            raise ValueError("the Morley element needs straight triangles in the plane")
        self.space = fem.functionspace(mesh, ("DG", 2))
        self.nodes = fem.functionspace(mesh, ("Lagrange", 2))
        self._cells = np.arange(mesh.topology.index_map(2).size_local, dtype=np.int32)
        self._dofs = self.nodes.dofmap.list[self._cells]
        numbers = self.nodes.dofmap.index_map.local_to_global(self._dofs.ravel()).reshape(-1, 6)
        corners = mesh.geometry.x[mesh.geometry.dofmaps[0][self._cells], :2]
        self._normals = _normals(corners, numbers)
        self.prolongation = self._assemble_prolongation(corners, numbers)

    def matrix(self, form: ufl.Form) -> PETSc.Mat:
        """Assemble a bilinear form.

        Args:
            form: With trial and test functions of `space`.

        Returns:
            Its matrix over the Morley unknowns.
        """
        broken = petsc.assemble_matrix(compile_form(form))
        broken.assemble()
        matrix = broken.ptap(self.prolongation)
        broken.destroy()
        return matrix

    def vector(self, form: ufl.Form) -> PETSc.Vec:
        """Assemble a linear form.

        Args:
            form: With a test function of `space`.

        Returns:
            Its vector over the Morley unknowns.
        """
        assembled = fem.assemble_vector(compile_form(form))
        assembled.scatter_reverse(la.InsertMode.add)
        vector, broken = self.prolongation.createVecs()
        broken.array[:] = assembled.array[: broken.getLocalSize()]
        self.prolongation.multTranspose(broken, vector)
        return vector

    def function(self, unknowns: PETSc.Vec, name: str = "f") -> fem.Function:
        """Make a Morley function.

        Args:
            unknowns: Its values and normal derivatives, as `nodes` numbers them.
            name: The function's name.

        Returns:
            A function in `space`.
        """
        function = fem.Function(self.space, name=name)
        self.prolongation.mult(unknowns, function.x.petsc_vec)
        function.x.scatter_forward()
        return function

    def interpolate(self, expression: Expr) -> PETSc.Vec:
        """Interpolate into the Morley space.

        To move a Morley function to a refined mesh, interpolate `meshes.transfer(function, fine)`.

        Args:
            expression: A scalar in UFL. Where it jumps, the mean over the cells is taken.

        Returns:
            The unknowns, for `function`.
        """
        mesh = self.space.mesh
        points = self.nodes.element.interpolation_points
        value_and_gradient = ufl.as_vector([expression, expression.dx(0), expression.dx(1)])
        values = compile_expression(value_and_gradient, points, mesh.comm).eval(mesh, self._cells)
        vertex_values = values[:, :3, 0]
        normal_derivatives = np.sum(values[:, 3:, 1:] * self._normals, axis=2)
        local = np.hstack([vertex_values, normal_derivatives])
        unknowns = self.prolongation.createVecRight()
        unknowns.array[:] = self._summed(local) / self._summed(np.ones_like(local))
        return unknowns

    def boundary_dofs(self, clamped: bool) -> NDArray[np.int32]:
        """Find the unknowns that a boundary condition fixes.

        Args:
            clamped: Whether the slopes are fixed too, and not only the values.

        Returns:
            The local numbers of those that this rank owns.
        """
        topology = self.space.mesh.topology
        topology.create_connectivity(1, 2)
        dofs = fem.locate_dofs_topological(self.nodes, 1, exterior_facet_indices(topology))
        dofs = dofs[dofs < self.nodes.dofmap.index_map.size_local]
        if clamped:
            return dofs
        vertex_dofs = self._dofs[:, :3]
        return dofs[np.isin(dofs, vertex_dofs)]

    def solve(
        self,
        bilinear: ufl.Form,
        linear: ufl.Form,
        *,
        clamped: bool = True,
        boundary: Expr | None = None,
    ) -> fem.Function:
        """Solve a fourth-order problem. The KSP has the options prefix `morley_`.

        Args:
            bilinear, linear: The two sides, as forms on `space`.
            clamped: Whether the slopes on the boundary are fixed too, and not only the values.
            boundary: A UFL expression with those values and slopes. By default they are zero.

        Returns:
            The solution, as a function in `space`.

        Raises:
            RuntimeError: If the linear solver fails.
        """
        matrix = self.matrix(bilinear)
        load = self.vector(linear)
        unknowns = 0 * load if boundary is None else self.interpolate(boundary)
        fixed_rows = self.boundary_dofs(clamped) + load.owner_range[0]
        matrix.zeroRowsColumns(fixed_rows, 1, unknowns, load)
        solver = _direct_solver(matrix)
        solver.solve(load, unknowns)
        reason = solver.getConvergedReason()
        solver.destroy()
        matrix.destroy()
        if reason <= 0:
            raise RuntimeError(f"the Morley system was not solved: KSPConvergedReason {reason}")
        return self.function(unknowns)

    def _assemble_prolongation(self, corners: NDArray, numbers: NDArray) -> PETSc.Mat:
        """The matrix P. In each cell, apply the six functionals to the P2 basis, and invert."""
        element: basix.finite_element.FiniteElement = self.space.element.basix_element
        table = element.tabulate(1, self.nodes.element.interpolation_points)[..., 0]
        # n·∇φ = (J⁻¹n)·∇̂φ, where J has the edges from corner 0 as columns.
        directions = self._normals @ np.linalg.inv(corners[:, 1:] - corners[:, :1])
        functionals = np.empty((len(corners), 6, 6))
        functionals[:, :3] = table[0, :3]
        functionals[:, 3:] = np.einsum("ced,dej->cej", directions, table[1:, 3:])

        # Each row of P has the six unknowns of its cell. PETSc needs rows and columns in order.
        by_row = np.argsort(self.space.dofmap.list[self._cells].ravel())
        by_column = np.argsort(numbers, axis=1)
        inverses = np.take_along_axis(np.linalg.inv(functionals), by_column[:, None], axis=2)
        values = inverses.reshape(-1, 6)[by_row]
        columns = np.repeat(np.sort(numbers, axis=1), 6, axis=0)[by_row]
        starts = 6 * np.arange(len(values) + 1, dtype=PETSc.IntType)
        num_unknowns = self.nodes.dofmap.index_map.size_local
        sizes = (len(values), None), (num_unknowns, None)
        csr = starts, columns.ravel().astype(PETSc.IntType), values.ravel()
        return PETSc.Mat().createAIJ(sizes, csr=csr, comm=self.space.mesh.comm)

    def _summed(self, local: NDArray) -> NDArray:
        """For each owned unknown, the sum of the values (cell, local dof) of all its cells."""
        total = la.vector(self.nodes.dofmap.index_map)
        np.add.at(total.array, self._dofs, local)
        total.scatter_reverse(la.InsertMode.add)
        return total.array[: self.nodes.dofmap.index_map.size_local].copy()


def _direct_solver(matrix: PETSc.Mat) -> PETSc.KSP:
    solver = PETSc.KSP().create(matrix.comm)
    solver.setOptionsPrefix("morley_")
    solver.setOperators(matrix)
    solver.setType("preonly")
    solver.pc.setType("lu")
    solver.pc.setFactorSolverType("mumps")
    solver.setFromOptions()
    return solver


def _normals(corners: NDArray, numbers: NDArray) -> NDArray:
    """Unit normals (cell, edge, axis) on which both cells of an edge agree.

    They are oriented by global vertex numbers. Local ones would be right on one rank only.
    """
    start, end = _EDGES.T
    tangents = corners[:, end] - corners[:, start]
    tangents *= np.sign(numbers[:, end] - numbers[:, start])[..., None]
    return tangents[..., ::-1] * [1, -1] / np.linalg.norm(tangents, axis=2, keepdims=True)
