"""The child process of `paper_problems.output.drawing`.

It reads pickled figures by path from its standard input, and prints the name of each file that it
has written. Its one argument is the mesh's dimension if it is started ahead of time, and else 0.
"""

import importlib
import io
import pickle
import sys
from pathlib import Path

from matplotlib.figure import Figure as Canvas

from paper_problems.output.figures import Cells, Figure
from paper_problems.output.files import replacing
from paper_problems.output.panels import canvas_of


def _main(dim: int) -> None:
    if dim:
        _load_libraries(dim)
    figures: dict[Path, Figure] = pickle.load(sys.stdin.buffer)
    # Without OpenGL, VTK ends the process. So the figures that need none come first.
    for path in sorted(figures, key=lambda path: _may_need_opengl(figures[path])):
        with replacing(path) as draft:
            canvas_of(figures[path]).savefig(draft, dpi=125, format="png")
        print(path.name, flush=True)


def _load_libraries(dim: int) -> None:
    """Load the fonts and the renderers while the solve runs."""
    if dim == 3:
        importlib.import_module("paper_problems.output.bodies")
    canvas = Canvas()
    canvas.subplots()
    canvas.savefig(io.BytesIO(), format="png")


def _may_need_opengl(figure: Figure) -> bool:
    return isinstance(figure, list) and any(isinstance(panel, Cells) for panel in figure)


if __name__ == "__main__":
    _main(int(sys.argv[1]))
