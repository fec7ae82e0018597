"""One reader for each family of mesh files. They run in a child process: see `meshes.child`.

A reader is a module with `read(path) -> Content`. To add one, give it a line in `FORMATS`.
"""

import importlib
import re
from dataclasses import dataclass
from pathlib import Path

from meshes.formats.content import Content, FormatError
from meshes.formats.files import first_bytes, limit_memory


@dataclass(frozen=True)
class Format:
    """A file has this format if its name and its first bytes match these patterns."""

    title: str
    module: str
    name: str = ""
    start: bytes = b""


#: The first that matches counts.
FORMATS = [
    Format("Gmsh", "msh", start=rb"\A\s*\$(MeshFormat|Comments)"),
    Format("Toast++", "toast", start=rb"\A\s*MeshData"),
    Format("VTK", "vtk", start=rb"<VTKFile|\A# vtk DataFile"),
    Format("XDMF", "xdmf", start=rb"<Xdmf"),
    Format("DOLFIN XML", "dolfin_xml", start=rb"<dolfin"),
    Format("Netgen", "netgen", start=rb"(?m)^mesh3d"),
    Format("Medit", "medit", start=rb"\A(\s*#.*)*\s*MeshVersionFormatted"),
    Format("Exodus", "exodus", start=rb"\ACDF"),
    Format("Exodus", "exodus", name=r"\.(e|exo|ex2|exii|g|gen)$"),
    Format("MED", "med", name=r"\.r?med$"),
    Format("UNV", "unv", name=r"\.unv$"),
    Format("Abaqus", "abaqus", name=r"\.inp$", start=rb"(?m)^\s*\*"),
    Format("MATLAB", "matlab", name=r"\.mat$"),
    Format("MMC", "mmc", name=r"^(node|elem)_.*\.dat$"),
    Format("NIRFAST", "nirfast", name=r"\.elem$"),
    Format("Triangle or TetGen", "triangle", name=r"\.ele$"),
]
_UNTESTED = Format("one of meshio's other formats", "others")
_NO_MESHES = {
    r"\.geo(_unrolled)?$": "is a Gmsh script, which is never run here. Mesh it first: gmsh -3 {}",
    r"\.(step|stp|iges|igs|brep)$": "is a geometry. Mesh it first: gmsh -3 {}",
    r"\.mph(txt|bin)?$": "is COMSOL's own format. Export the mesh as NASTRAN or VTU",
    r"\.(h5|hdf5)$": "holds arrays only. Name the .xdmf file that describes them",
    r"\.(cae|odb)$": "is an Abaqus database. Write an input file (.inp) from it",
}


def identify(path: Path) -> Format:
    """The file's format. Its content decides where it can, since programs share endings."""
    name, start = path.name.lower().removesuffix(".gz"), first_bytes(path)
    for pattern, cause in _NO_MESHES.items():
        if re.search(pattern, name):
            raise FormatError(cause.format(path.name))
    if not start.strip():
        raise FormatError("cannot be read: it is empty")
    if name.endswith(".node"):  # its cells' file tells whose it is
        name = ".elem" if path.with_suffix(".elem").exists() else ".ele"
    fitting = (f for f in FORMATS if re.search(f.name, name) and re.search(f.start, start))
    return next(fitting, _UNTESTED)


def parse(path: Path, module: str, *more: Path) -> Content:
    """What the child process does."""
    limit_memory()
    try:
        return importlib.import_module(f"meshes.formats.{module}").read(path, *more)
    except (FormatError, ImportError):
        raise
    except MemoryError:
        raise FormatError("it declares more data than this machine can hold") from None
    except Exception as error:
        raise FormatError(
            f"it is cut off or damaged ({str(error)[:150] or 'it ends early'})"
        ) from None
