"""Write the examples' meshes, picture, tables and readings to data/. Run it on one rank."""

import tomllib
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import NamedTuple

import gmsh
import numpy as np
import ufl
from PIL import Image, ImageDraw

import meshes
from forms.jit import compile_form
from paper_problems.model.data import as_ufl

from dolfinx import fem, geometry  # isort: skip
from dolfinx.fem import petsc  # isort: skip
from petsc4py import PETSc  # isort: skip

DATA = Path(__file__).parent / "data"

# The phantom, in mm: a cylinder of muscle, with ellipsoids (centre, half axes) in it.
RADIUS = 10
HEIGHT = 24
ORGANS = {
    "lung": [((-4.8, 1.5, 17), (2.6, 4, 4.5)), ((4.8, 1.5, 17), (2.6, 4, 4.5))],
    "heart": [((0, -2.5, 17), (2, 2.2, 2.8))],
    "liver": [((0, -0.5, 7.5), (7.8, 7.2, 4.6))],
}
#: The absorption and the reduced scattering at one wavelength, per mm.
ABSORPTION = {"muscle": 0.01, "lung": 0.07, "heart": 0.02, "liver": 0.05}
SCATTERING = {"muscle": 0.5, "lung": 2, "heart": 1, "liver": 0.7}


class Ball(NamedTuple):
    name: str
    centre: tuple[float, float, float]
    radius: float


#: The true source, of unit power.
SOURCE = Ball("source", (3, -2, 7.5), 1.2)
#: The region where the source is sought has ten times its volume. The two centres are 1.3 mm apart,
#: so that the region does not give the answer away.
SUSPECT = Ball("suspect", (2.25, -2.75, 8.25), SOURCE.radius * 10 ** (1 / 3))
#: Around a ball, the cells grow by this much for each mm of distance.
GRADING = 0.4
#: The readings' relative standard deviation.
NOISE = 0.02
#: Haskell's factor A for the refractive index 1.37.
REFLECTION = 2.7586


@contextmanager
def meshing(path: Path, dim: int, size: float) -> Iterator[None]:
    """Mesh the shapes that the block builds, and write them to a file."""
    gmsh.initialize(readConfigFiles=False)
    gmsh.option.setNumber("General.Terminal", 0)
    yield
    gmsh.option.setNumber("Mesh.MeshSizeMax", size)
    gmsh.option.setNumber("Mesh.Binary", dim == 3)
    gmsh.model.mesh.generate(dim)
    gmsh.write(str(path))
    gmsh.finalize()


def name_parts(dim: int, shapes: list[tuple[str, int]]) -> None:
    """Join overlapping shapes, given by name and tag. The later one keeps what they share."""
    first, *others = [(dim, tag) for _, tag in shapes]
    _, pieces_by_shape = gmsh.model.occ.fragment([first], others)
    gmsh.model.occ.synchronize()
    owners = {}
    for (name, _), pieces in zip(shapes, pieces_by_shape, strict=True):
        for _, tag in pieces:
            owners[tag] = name
    for name in dict.fromkeys(owners.values()):
        tags = [tag for tag, owner in owners.items() if owner == name]
        gmsh.model.addPhysicalGroup(dim, tags, name=name)


def name_sides(dim: int, name: str, axis: int, coordinate: float) -> None:
    """Name the boundary's pieces that lie in the plane where an axis has this coordinate."""
    in_plane = []
    for _, tag in gmsh.model.getEntities(dim):
        corners = np.reshape(gmsh.model.getBoundingBox(dim, tag), (2, 3))
        if np.allclose(corners[:, axis], coordinate, atol=1e-5):
            in_plane.append(tag)
    gmsh.model.addPhysicalGroup(dim, in_plane, name=name)


def picture() -> None:
    """A crescent, a triangle and a square, in three shades of grey."""
    image = Image.new("L", (256, 256), 0)
    pen = ImageDraw.Draw(image)
    pen.ellipse((36, 36, 156, 156), fill=255)
    pen.ellipse((76, 26, 176, 126), fill=0)
    pen.polygon([(70, 226), (150, 140), (226, 226)], fill=140)
    pen.regular_polygon((190, 70, 26), 4, rotation=30, fill=210)
    image.save(DATA / "picture.png")


def wall() -> None:
    """Three layers between a room and the outside."""
    with meshing(DATA / "wall.msh", 2, 0.06):
        box = gmsh.model.occ.addRectangle
        strips = {"plaster": (0, 0.3), "copper": (0.3, 0.15), "brick": (0.45, 0.55)}
        name_parts(2, [(name, box(0, y, 0, 2, height)) for name, (y, height) in strips.items()])
        name_sides(1, "room", axis=1, coordinate=0)
        name_sides(1, "outside", axis=1, coordinate=1)


def rock() -> None:
    """Sandstone on a wedge of shale."""
    with meshing(DATA / "rock.msh", 2, 0.05):
        occ = gmsh.model.occ
        outline = [(0, 0), (2, 0), (2, 0.65), (1.1, 0.55), (0, 0.3)]
        corners = [occ.addPoint(x, y, 0) for x, y in outline]
        edges = [occ.addLine(a, b) for a, b in zip(corners, np.roll(corners, -1), strict=True)]
        shale = occ.addPlaneSurface([occ.addCurveLoop(edges)])
        name_parts(2, [("sandstone", occ.addRectangle(0, 0, 0, 2, 1)), ("shale", shale)])
        name_sides(1, "inflow", axis=0, coordinate=0)
        name_sides(1, "outflow", axis=0, coordinate=2)


def bracket() -> None:
    """In mm: an aluminium angle with a bore, and a chip on its upright arm."""
    with meshing(DATA / "bracket.msh", 3, 2.5):
        occ = gmsh.model.occ
        foot = occ.addBox(0, 0, 0, 60, 30, 8)
        arm = occ.addBox(0, 0, 0, 8, 30, 40)
        angle, _ = occ.fuse([(3, foot)], [(3, arm)])
        bore = occ.addCylinder(45, 15, 0, 0, 0, 8, 5)
        volumes, _ = occ.cut(angle, [(3, bore)])
        _, aluminium = volumes[0]
        chip = occ.addBox(8, 10, 24, 4, 10, 10)
        name_parts(3, [("aluminium", aluminium), ("chip", chip)])
        name_sides(2, "base", axis=2, coordinate=0)


def board() -> None:
    """In m, from the side: four chips on a circuit board, in a channel of air."""

    def cell_size(_dim: int, _tag: int, _x: float, y: float, _z: float, _size: float) -> float:
        """The thermal layer starts at the chips' tops."""
        return 0.00032 + 0.23 * abs(y - 0.0023)

    with meshing(DATA / "board.msh", 2, 0.0015):
        box = gmsh.model.occ.addRectangle
        strips = [("board", -0.0016, 0.0016), ("air", 0, 0.002), ("air", 0.002, 0.008)]
        shapes = [(name, box(0, y, 0, 0.1, height)) for name, y, height in strips]
        starts = {"memory1": 0.01, "processor": 0.032, "memory2": 0.054, "memory3": 0.076}
        shapes += [(name, box(x, 0, 0, 0.015, 0.002)) for name, x in starts.items()]
        name_parts(2, shapes)
        # The inlet is the stream's alone: it must not hold the board's edge cold.
        inlet = gmsh.model.getEntitiesInBoundingBox(-1e-5, 0.0019, -1, 1e-5, 1, 1, dim=1)
        gmsh.model.addPhysicalGroup(1, [tag for _, tag in inlet], name="inlet")
        name_sides(1, "outlet", axis=0, coordinate=0.1)
        gmsh.option.setNumber("Mesh.MeshSizeExtendFromBoundary", 0)
        gmsh.model.mesh.setSizeCallback(cell_size)


def rail() -> None:
    """In m: the section of a rail. Three zones of its head's skin are heated by induction."""
    occ = gmsh.model.occ

    def section(right_half: list[tuple[float, float]]) -> int:
        """A symmetric polygon, from its corners in mm."""
        return polygon(right_half + [(-x, y) for x, y in reversed(right_half)])

    def polygon(outline: list[tuple[float, float]]) -> int:
        corners = [occ.addPoint(x / 1000, y / 1000, 0) for x, y in outline]
        edges = [occ.addLine(a, b) for a, b in zip(corners, np.roll(corners, -1), strict=True)]
        return occ.addPlaneSurface([occ.addCurveLoop(edges)])

    foot = [(75, 0), (75, 11), (30, 16), (14, 25), (8, 40)]
    head = [(8, 112), (13, 123), (36, 132), (36, 162), (33, 169), (26, 172)]
    skins = {
        "underside": [(13, 123), (36, 132), (31, 135.5), (11, 127.5)],
        "flanks": [(36, 132), (36, 162), (31, 161), (31, 135.5)],
    }
    crown = [(26, 172), (33, 169), (36, 162), (31, 161), (29, 165), (25, 167)]
    with meshing(DATA / "rail.msh", 2, 0.003):
        shapes = [("web_and_foot", section(foot + head)), ("core", section(head[1:]))]
        for name, outline in skins.items():
            shapes += [(name, polygon([(side * x, y) for x, y in outline])) for side in (1, -1)]
        shapes.append(("crown", section(crown)))
        name_parts(2, shapes)
        name_sides(1, "base", axis=1, coordinate=0)
        # The head's surface has a name, so that the summary gives what it radiates.
        outline = gmsh.model.getBoundary(gmsh.model.getEntities(2), oriented=False)
        upper = [tag for _, tag in outline if occ.getCenterOfMass(1, tag)[1] > 0.123]
        gmsh.model.addPhysicalGroup(1, upper, name="head")


def steel() -> None:
    """The conductivity of carbon steel in W/(m K), by EN 1993-1-2, 3.4.1.3, against kelvin."""
    celsius = np.array([20, 800, 1200])
    # The standard's two pieces miss each other by 0.06 at 800 °C. The table joins them.
    conductivity = np.where(celsius < 800, 54 - 0.0333 * celsius, 27.3)
    table = np.column_stack([celsius + 273.15, conductivity])
    np.savetxt(DATA / "steel.csv", table, "%.6g", ",", header="state,value", comments="")


def organs() -> list[tuple[str, int]]:
    """Build the phantom's shapes, and return their names and tags."""
    occ = gmsh.model.occ
    shapes = [("muscle", occ.addCylinder(0, 0, 0, 0, 0, HEIGHT, RADIUS))]
    for name, ellipsoids in ORGANS.items():
        for centre, axes in ellipsoids:
            sphere = occ.addSphere(*centre, 1)
            occ.dilate([(3, sphere)], *centre, *axes)
            shapes.append((name, sphere))
    return shapes


def body(path: Path, size: float) -> None:
    """A mesh that knows nothing of the source."""
    with meshing(path, 3, size):
        name_parts(3, organs())


def body_with_ball(path: Path, size: float, ball: Ball, size_in_ball: float) -> None:
    """A mesh that follows a ball in the liver, and is finer around it."""

    def cell_size(_dim: int, _tag: int, x: float, y: float, z: float, _size: float) -> float:
        distance = np.linalg.norm(np.subtract((x, y, z), ball.centre)) - ball.radius
        return size_in_ball + GRADING * max(distance, 0)

    with meshing(path, 3, size):
        shapes = organs()
        shapes.append((ball.name, gmsh.model.occ.addSphere(*ball.centre, ball.radius)))
        name_parts(3, shapes)
        add_to_group("liver", ball.name)
        gmsh.option.setNumber("Mesh.MeshSizeExtendFromBoundary", 0)
        gmsh.model.mesh.setSizeCallback(cell_size)


def add_to_group(name: str, other: str) -> None:
    """Let the volumes of the group `other` belong to the group `name` too."""
    own = [tag for _, tag in gmsh.model.getEntitiesForPhysicalName(name)]
    added = [tag for _, tag in gmsh.model.getEntitiesForPhysicalName(other)]
    # Gmsh cannot extend a group, so it is made anew.
    group = gmsh.model.getPhysicalGroupsForEntity(3, own[0])[0]
    gmsh.model.removePhysicalGroups([(3, group)])
    gmsh.model.removePhysicalName(name)
    gmsh.model.addPhysicalGroup(3, own + added, name=name)


def detectors() -> np.ndarray:
    """Seven rings on three quarters of the side. The body lies on the rest."""
    angles, heights = np.meshgrid(np.radians(np.arange(-225, 46, 15)), np.linspace(2, 20, 7))
    x = RADIUS * np.cos(angles.ravel())
    y = RADIUS * np.sin(angles.ravel())
    return np.column_stack([x, y, heights.ravel()])


def outgoing(
    domain: meshes.Domain, absorption: dict, scattering: dict, reflection: float, sources: list
) -> np.ndarray:
    """For each source, scaled to unit power, the flux at the detectors.

    It is computed in P2 and by DOLFINx alone, where the solver uses P1. The two coefficients are
    given by organ.
    """
    mu_a = as_ufl("", absorption, domain, 0)
    mu_s = as_ufl("", scattering, domain, 0)
    space = fem.functionspace(domain.mesh, ("Lagrange", 2))
    y = ufl.TrialFunction(space)
    v = ufl.TestFunction(space)
    diffusion = ufl.dot(ufl.grad(y), ufl.grad(v)) / (3 * (mu_a + mu_s))
    solver = cg_solver((diffusion + mu_a * y * v) * ufl.dx + y * v / (2 * reflection) * ufl.ds)
    points = detectors()
    cells = nearest_cells(domain, points)
    light = fem.Function(space)
    fluxes = []
    for source in sources:
        load = petsc.assemble_vector(compile_form(source * v * ufl.dx(degree=8)))
        power = load.sum()
        solver.solve(load / power, light.x.petsc_vec)
        fluxes.append(light.eval(points, cells)[:, 0] / (2 * reflection))
    return np.array(fluxes)


def cg_solver(form: ufl.Form) -> PETSc.KSP:
    matrix = petsc.assemble_matrix(compile_form(form))
    matrix.assemble()
    solver = PETSc.KSP().create(matrix.comm)
    solver.setOperators(matrix)
    solver.setType("cg")
    solver.setTolerances(rtol=1e-12)
    solver.setErrorIfNotConverged(True)
    return solver


def nearest_cells(domain: meshes.Domain, points: np.ndarray) -> np.ndarray:
    """A point on the curved surface lies just outside the mesh, so no cell contains it."""
    boxes = geometry.bb_tree(domain.mesh, 3)
    midpoints = geometry.create_midpoint_tree(domain.mesh, 3, domain.cells_in(None))
    return geometry.compute_closest_entity(boxes, midpoints, domain.mesh, points)


def source_at(domain: meshes.Domain, centre: tuple) -> ufl.core.expr.Expr:
    """1 in a ball of the source's size around this centre, and 0 elsewhere."""
    offset = ufl.SpatialCoordinate(domain.mesh) - fem.Constant(domain.mesh, np.array(centre, float))
    return ufl.conditional(ufl.dot(offset, offset) < SOURCE.radius**2, 1.0, 0.0)


def spectra(centres: list) -> np.ndarray:
    """Exact readings (source, detector, band) of balls in the body that phantom.toml describes."""
    data = tomllib.loads((DATA.parent / "phantom.toml").read_text())["data"]
    with TemporaryDirectory() as folder:
        path = Path(folder) / "fine.msh"
        body(path, 0.8)
        domain = meshes.read(path)
    sources = [source_at(domain, centre) for centre in centres]
    by_band = []
    for band, share in data["bands"].items():
        absorption = data["absorption"]["bands"][band]["regions"]
        scattering = data["reduced_scattering"]["bands"][band]["regions"]
        by_band.append(share * outgoing(domain, absorption, scattering, REFLECTION, sources))
    return np.stack(by_band, axis=2)


def save_readings(name: str, header: str, exact: np.ndarray) -> None:
    """Write a table of the detectors' positions and these readings, with noise."""
    noisy = exact * (1 + NOISE * np.random.default_rng(0).standard_normal(exact.shape))
    positions = detectors().round(4) + 0  # adding 0 turns −0 into 0
    table = np.column_stack([positions, noisy])
    np.savetxt(DATA / name, table, "%.6g", ",", header=f"x,y,z,{header}", comments="")


def readings() -> None:
    """At one wavelength, without a jump of the refractive index."""
    with TemporaryDirectory() as folder:
        path = Path(folder) / "fine.msh"
        body_with_ball(path, 0.8, SOURCE, size_in_ball=0.35)
        domain = meshes.read(path)
    source = as_ufl("", dict.fromkeys(ABSORPTION, 0) | {SOURCE.name: 1}, domain, 0)
    (exact,) = outgoing(domain, ABSORPTION, SCATTERING, reflection=1, sources=[source])
    save_readings("readings.csv", "value", exact)


if __name__ == "__main__":
    picture()
    wall()
    rock()
    bracket()
    board()
    rail()
    steel()
    body(DATA / "body.msh", 1.1)
    save_readings("spectra.csv", "580,600,620,640", spectra([SOURCE.centre])[0])
    body_with_ball(DATA / "phantom.msh", 1.3, SUSPECT, size_in_ball=0.8)
    readings()
