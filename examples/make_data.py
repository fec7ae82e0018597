"""Write the examples' meshes, picture and readings to data/. Run it on one rank."""

import tomllib
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from tempfile import TemporaryDirectory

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
RADIUS, HEIGHT = 10, 24
ORGANS = {
    "lung": [((-4.8, 1.5, 17), (2.6, 4, 4.5)), ((4.8, 1.5, 17), (2.6, 4, 4.5))],
    "heart": [((0, -2.5, 17), (2, 2.2, 2.8))],
    "liver": [((0, -0.5, 7.5), (7.8, 7.2, 4.6))],
}
#: Absorption and reduced scattering, per mm.
OPTICS = {"muscle": (0.01, 0.5), "lung": (0.07, 2), "heart": (0.02, 1), "liver": (0.05, 0.7)}
#: A ball of unit power.
SOURCE, SOURCE_RADIUS = (3, -2, 7.5), 1.2
#: The permitted ball has ten times its volume. Its centre is 1.3 away, and so is no answer.
SUSPECT, SUSPECT_RADIUS = (2.25, -2.75, 8.25), SOURCE_RADIUS * 10 ** (1 / 3)
NOISE = 0.02
#: Haskell's factor A for the refractive index 1.37.
REFLECTION = 2.7586


@contextmanager
def meshing(path: Path, dim: int, size: float) -> Iterator[None]:
    gmsh.initialize(readConfigFiles=False)
    gmsh.option.setNumber("General.Terminal", 0)
    yield
    gmsh.option.setNumber("Mesh.MeshSizeMax", size)
    gmsh.option.setNumber("Mesh.Binary", dim == 3)
    gmsh.model.mesh.generate(dim)
    gmsh.write(str(path))
    gmsh.finalize()


def name_parts(dim: int, shapes: list[tuple[str, int]]) -> None:
    """Join overlapping shapes. The later one keeps what they share."""
    tags = [(dim, tag) for _, tag in shapes]
    _, pieces = gmsh.model.occ.fragment(tags[:1], tags[1:])
    gmsh.model.occ.synchronize()
    owner = {tag: name for (name, _), found in zip(shapes, pieces, strict=True) for _, tag in found}
    for name in dict.fromkeys(owner.values()):
        gmsh.model.addPhysicalGroup(dim, [tag for tag in owner if owner[tag] == name], name=name)


def name_sides(dim: int, name: str, axis: int, coordinate: float) -> None:
    """The boundary's pieces that lie in one plane."""
    boxes = {tag: gmsh.model.getBoundingBox(dim, tag) for _, tag in gmsh.model.getEntities(dim)}
    flat = [tag for tag, box in boxes.items() if np.allclose(box[axis::3], coordinate, atol=1e-5)]
    gmsh.model.addPhysicalGroup(dim, flat, name=name)


def picture() -> None:
    image = Image.new("L", (256, 256), 0)
    pen = ImageDraw.Draw(image)
    pen.ellipse((36, 36, 156, 156), fill=255)
    pen.ellipse((76, 26, 176, 126), fill=0)
    pen.polygon([(70, 226), (150, 140), (226, 226)], fill=140)
    pen.regular_polygon((190, 70, 26), 4, rotation=30, fill=210)
    image.save(DATA / "picture.png")


def layers() -> None:
    with meshing(DATA / "wall.msh", 2, 0.06):
        box = gmsh.model.occ.addRectangle
        strips = {"plaster": (0, 0.3), "copper": (0.3, 0.15), "brick": (0.45, 0.55)}
        name_parts(2, [(name, box(0, y, 0, 2, height)) for name, (y, height) in strips.items()])
        name_sides(1, "room", 1, 0)
        name_sides(1, "outside", 1, 1)
    with meshing(DATA / "rock.msh", 2, 0.05):
        occ = gmsh.model.occ
        outline = [(0, 0), (2, 0), (2, 0.65), (1.1, 0.55), (0, 0.3)]
        corners = [occ.addPoint(x, y, 0) for x, y in outline]
        edges = [occ.addLine(a, b) for a, b in zip(corners, np.roll(corners, -1), strict=True)]
        shale = occ.addPlaneSurface([occ.addCurveLoop(edges)])
        name_parts(2, [("sandstone", occ.addRectangle(0, 0, 0, 2, 1)), ("shale", shale)])
        name_sides(1, "inflow", 0, 0)
        name_sides(1, "outflow", 0, 2)


def bracket() -> None:
    """In mm: an aluminium angle with a bore, and a chip on its upright arm."""
    with meshing(DATA / "bracket.msh", 3, 2.5):
        occ = gmsh.model.occ
        angle, _ = occ.fuse(
            [(3, occ.addBox(0, 0, 0, 60, 30, 8))], [(3, occ.addBox(0, 0, 0, 8, 30, 40))]
        )
        ((_, body),), _ = occ.cut(angle, [(3, occ.addCylinder(45, 15, 0, 0, 0, 8, 5))])
        name_parts(3, [("aluminium", body), ("chip", occ.addBox(8, 10, 24, 4, 10, 10))])
        name_sides(2, "base", 2, 0)


def organs() -> list[tuple[str, int]]:
    occ = gmsh.model.occ
    shapes = [("muscle", occ.addCylinder(0, 0, 0, 0, 0, HEIGHT, RADIUS))]
    for name, ellipsoids in ORGANS.items():
        for centre, axes in ellipsoids:
            shapes.append((name, occ.addSphere(*centre, 1)))
            occ.dilate([(3, shapes[-1][1])], *centre, *axes)
    return shapes


def body(path: Path, size: float) -> None:
    """A mesh that knows nothing of the source."""
    with meshing(path, 3, size):
        name_parts(3, organs())


def body_with_ball(
    path: Path, size: float, ball: tuple[str, tuple[float, ...], float], fine: float
) -> None:
    """The ball lies in the liver, and belongs to that group too."""
    with meshing(path, 3, size):
        occ, shapes = gmsh.model.occ, organs()
        name, centre, radius = ball
        name_parts(3, [*shapes, (name, occ.addSphere(*centre, radius))])
        parts = [
            tag
            for part in ("liver", name)
            for _, tag in gmsh.model.getEntitiesForPhysicalName(part)
        ]
        gmsh.model.removePhysicalGroups(
            [(3, gmsh.model.getPhysicalGroupsForEntity(3, parts[0])[0])]
        )
        gmsh.model.removePhysicalName("liver")
        gmsh.model.addPhysicalGroup(3, parts, name="liver")
        gmsh.option.setNumber("Mesh.MeshSizeExtendFromBoundary", 0)
        gmsh.model.mesh.setSizeCallback(
            lambda *call: (
                fine + 0.4 * max(np.linalg.norm(np.subtract(call[2:5], centre)) - radius, 0)
            )
        )


def detectors() -> np.ndarray:
    """Seven rings on three quarters of the side. The body lies on the rest."""
    angle, z = np.reshape(
        np.meshgrid(np.radians(np.arange(-225, 46, 15)), np.linspace(2, 20, 7)), (2, -1)
    )
    return np.column_stack([RADIUS * np.cos(angle), RADIUS * np.sin(angle), z])


def outgoing(domain: meshes.Domain, optics: dict, reflection: float, sources: list) -> np.ndarray:
    """For each source, scaled to unit power, the flux at the detectors.

    It is computed in P2 and by DOLFINx alone, where the solver uses P1.
    """
    absorption, scattering = (
        as_ufl("", {n: optics[n][i] for n in optics}, domain, 0) for i in (0, 1)
    )
    mesh, points, found = domain.mesh, detectors(), []
    space = fem.functionspace(mesh, ("Lagrange", 2))
    y, v, light = ufl.TrialFunction(space), ufl.TestFunction(space), fem.Function(space)
    stiffness = ufl.dot(ufl.grad(y), ufl.grad(v)) / (3 * (absorption + scattering))
    matrix = petsc.assemble_matrix(
        compile_form((stiffness + absorption * y * v) * ufl.dx + y * v / (2 * reflection) * ufl.ds)
    )
    matrix.assemble()
    solver = PETSc.KSP().create(mesh.comm)
    solver.setOperators(matrix)
    solver.setType("cg")
    solver.setTolerances(rtol=1e-12)
    solver.setErrorIfNotConverged(True)
    trees = geometry.bb_tree(mesh, 3), geometry.create_midpoint_tree(mesh, 3, domain.cells_in(None))
    cells = geometry.compute_closest_entity(*trees, mesh, points)
    for source in sources:
        load = petsc.assemble_vector(compile_form(source * v * ufl.dx(degree=8)))
        solver.solve(load / load.sum(), light.x.petsc_vec)
        found.append(light.eval(points, cells)[:, 0] / (2 * reflection))
    return np.array(found)


def spectra(centres: list) -> np.ndarray:
    """Exact readings (source, detector, band) of balls in the body that phantom.toml describes."""
    data = tomllib.loads((DATA.parent / "phantom.toml").read_text())["data"]
    with TemporaryDirectory() as folder:
        body(Path(folder) / "fine.msh", 0.8)
        domain = meshes.read(Path(folder) / "fine.msh")
    offsets = (
        ufl.SpatialCoordinate(domain.mesh) - fem.Constant(domain.mesh, np.array(c, float))
        for c in centres
    )
    balls = [ufl.conditional(ufl.dot(x, x) < SOURCE_RADIUS**2, 1.0, 0.0) for x in offsets]
    found = []
    for band, share in data["bands"].items():
        absorption, scattering = (
            data[key]["bands"][band]["regions"] for key in ("absorption", "reduced_scattering")
        )
        optics = {name: (absorption[name], scattering[name]) for name in absorption}
        found.append(share * outgoing(domain, optics, REFLECTION, balls))
    return np.stack(found, axis=2)


def save_readings(name: str, header: str, exact: np.ndarray) -> None:
    noisy = exact * (1 + NOISE * np.random.default_rng(0).standard_normal(exact.shape))
    table = np.column_stack([detectors().round(4) + 0, noisy])
    np.savetxt(DATA / name, table, "%.6g", ",", header=f"x,y,z,{header}", comments="")


def readings() -> None:
    """At one wavelength, without a jump of the refractive index."""
    with TemporaryDirectory() as folder:
        body_with_ball(Path(folder) / "fine.msh", 0.8, ("source", SOURCE, SOURCE_RADIUS), 0.35)
        domain = meshes.read(Path(folder) / "fine.msh")
    source = as_ufl("", dict.fromkeys(OPTICS, 0) | {"source": 1}, domain, 0)
    save_readings("readings.csv", "value", outgoing(domain, OPTICS, 1, [source])[0])


if __name__ == "__main__":
    picture()
    layers()
    bracket()
    body(DATA / "body.msh", 1.1)
    save_readings("spectra.csv", "580,600,620,640", spectra([SOURCE])[0])
    body_with_ball(DATA / "phantom.msh", 1.3, ("suspect", SUSPECT, SUSPECT_RADIUS), 0.8)
    readings()
