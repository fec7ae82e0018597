"""One reader for each family of mesh files. They run in a child process: see `meshes.child`.

A reader is a module with `read(path) -> Content`. To add one, give it a line in `FORMATS`.
"""

import importlib
import re
from dataclasses import dataclass
from pathlib import Path

from meshes.formats.content import Content, FormatError
from meshes.formats.files import allow_time, first_bytes, limit_memory

_USUAL = "Gmsh (.msh) or VTK (.vtu)"


@dataclass(frozen=True)
class Format:
    """A file has this format if its name and its first bytes match these patterns.

    `instead` is what to export, if its reader fails.
    """

    title: str
    module: str
    name: str = ""
    start: bytes = b""
    instead: str = _USUAL

    def fits(self, name: str, start: bytes) -> bool:
        return bool(re.search(self.name, name) and re.search(self.start, start))


#: Any comments at the start. It never backtracks, which would take for ever on a row of #.
_COMMENTS = rb"\A(\s*#.*)*+\s*"
#: A line of three counts, with which FreeFEM's files start.
_COUNTS = rb"\A\s*\d+[ \t]+\d+[ \t]+\d+[ \t]*\r?\n\s*"
#: A file has the first of these formats that fits it.
FORMATS = [
    Format("Gmsh", "msh", start=rb"\A\s*\$(MeshFormat|Comments)", instead="VTK (.vtu) or Gmsh 2.2"),
    Format("Toast++", "toast", start=rb"\A\s*MeshData"),
    Format("VTK", "vtk", start=rb"<VTKFile|\A# vtk DataFile", instead="Gmsh (.msh) or XDMF"),
    Format("XDMF", "xdmf", start=rb"<Xdmf"),
    Format("DOLFIN XML", "dolfin_xml", start=rb"<dolfin"),
    Format("Netgen", "netgen", start=rb"(?m)^mesh3d"),
    Format("Medit", "medit", start=_COMMENTS + rb"MeshVersionFormatted"),
    Format("Exodus", "exodus", start=rb"\ACDF"),
    Format("Exodus", "exodus", name=r"\.(e|exo|ex2|exii|g|gen)$"),
    Format("MED", "med", name=r"\.r?med$"),
    Format("UNV", "unv", name=r"\.unv$"),
    Format("Abaqus", "abaqus", name=r"\.inp$", start=rb"(?m)^\s*\*"),
    Format("FreeFEM", "freefem", name=r"\.msh$", start=_COUNTS + rb"\S+([ \t]+\S+){2}\s"),
    Format("Nastran", "nastran", name=r"\.(bdf|nas|fem)$"),
    Format("SU2", "su2", name=r"\.su2$"),
    Format("MATLAB", "matlab", name=r"\.mat$"),
    Format("MMC", "mmc", name=r"^(node|elem)_.*\.dat$"),
    Format("NIRFAST", "nirfast", name=r"\.elem$"),
    Format("Triangle or TetGen", "triangle", name=r"\.ele$"),
]
_UNTESTED = Format("one of meshio's other formats", "others")
#: Formats that are known, and not read. Meshio reads only the Fluent and CGNS that it has written.
_UNREAD = [
    Format("Fluent", "", start=rb'\A\s*\((?!1 "meshio)\s*\d+\s'),
    Format("Fluent", "", name=r"\.(msh|cas)\.h5$"),
    Format("MFEM", "", start=_COMMENTS + rb"MFEM [\w ]*mesh v"),
    Format("CGNS", "", start=rb"(?s)\A.{4}ADF Database|\A.HDF.*(CGNSLibrary|HDF5 MotherNode)"),
    Format(
        "FreeFEM's 3D",
        "",
        name=r"\.msh$",
        start=_COUNTS + rb"\S+([ \t]+\S+){3}\s",
        instead='Medit, with savemesh(Th, "NAME.mesh"),',
    ),
]
#: Files that hold no mesh, by their endings, and what to tell their user.
_NO_MESHES = {
    r"\.geo(_unrolled)?$": "is a Gmsh script, which is never run here. Mesh it first: gmsh -3 {}",
    r"\.(step|stp|iges|igs|brep)$": "is a geometry. Mesh it first: gmsh -3 {}",
    r"\.mph(txt|bin)?$": "is COMSOL's own format. Export the mesh as NASTRAN or VTU",
    r"\.(h5|hdf5)$": "holds arrays only. Name the .xdmf file that describes them",
    r"\.(cae|odb)$": "is an Abaqus database. Write an input file (.inp) from it",
}


def identify(path: Path) -> Format:
    """The file's format. Its content decides where it can, since programs share endings."""
    name = path.name.lower().removesuffix(".gz")
    start = first_bytes(path)
    for known in _UNREAD:
        if known.fits(name, start):
            raise FormatError(
                f"is in {known.title} format, which is not read here. "
                f"Export the mesh as {known.instead} instead"
            )
    for pattern, cause in _NO_MESHES.items():
        if re.search(pattern, name):
            raise FormatError(cause.format(path.name))
    if not start.strip():
        raise FormatError("cannot be read: it is empty")
    if name.endswith(".node"):  # NIRFAST and Triangle share it, but not the ending for cells
        name = ".elem" if path.with_suffix(".elem").exists() else ".ele"
    return next((known for known in FORMATS if known.fits(name, start)), _UNTESTED)


def parse(path: Path, module: str, *more: Path) -> Content:
    """Run a reader within the limits on memory and time. This is what the child process does.

    Only a `FormatError` names a fault of the file. Any other error may be the reader's own.
    """
    limit_memory()
    allow_time(path, path.stat().st_size)
    try:
        reader = importlib.import_module(f"meshes.formats.{module}")
        return reader.read(path, *more)
    except MemoryError:
        raise FormatError("it declares more data than this machine can hold") from None
