"""Our time and memory beside those of other libraries, and of the last release."""

import subprocess
import sys

from cases import case, solver
from measure import (
    HERE,
    SCRATCH,
    WARM_UP,
    beside_release,
    judge,
    judge_against_release,
    ours,
    ours_command,
    require_same_objective,
    show,
    solve_command,
    solved,
    timed,
)

#: The error of level 7 of Langer et al.
LEVEL_7 = 0.0437


def _listed(times):
    return ", ".join(f"{name} {seconds:.1f} s" for name, seconds in times.items())


def dolfinx_adjoint():
    """ControlConstrained with P1, beside dolfinx-adjoint and L-BFGS-B on one rank"""
    for dim, cells, label in ((2, 500, "500,000 triangles"), (3, 56, "1,053,696 tetrahedra")):
        script = [sys.executable, HERE / "peer_dolfinx_adjoint.py", dim]
        timed([*script, 4], once=True)  # compiles the forms
        peer = timed([*script, cells])
        show(f"dolfinx-adjoint, {label}", peer)
        for ranks, share in ((1, 0.5), (2, 0.3)):
            run = ours(f"heater-{dim}d", cells, ranks=ranks)
            require_same_objective(run, peer, 1e-6)
            show(f"ours, ranks: {ranks}", run)
            judge("time over the peer's", run["seconds"] / peer["seconds"], most=share)
            judge("memory over the peer's", run["peak"] / peer["peak"], most=1.5)


def ngsolve():
    """The adaptive 3D run of Langer et al., beside NGSolve on two threads and the last release"""
    for method, system in (("minres", "coupled"), ("one-field", "primal")):
        warm_up = ours_command("tracking", WARM_UP["tracking"], method)
        run, old = beside_release(ours_command("tracking", LEVEL_7, method), warm_up)
        peer = timed([sys.executable, HERE / "peer_ngsolve.py", 2, LEVEL_7, system])
        show(method, run)
        judge_against_release(run, old)
        show(f"NGSolve, {system}", peer)
        print("    its parts:", _listed(peer["parts"]))
        judge("time over NGSolve's", run["seconds"] / peer["seconds"], most=1)
        judge("memory over NGSolve's", run["peak"] / peer["peak"], most=1.5)


def skfem():
    """Four problems on two ranks, beside scikit-fem and SciPy"""
    for problem, size in (
        ("source-recovery", 496),
        ("source-recovery-3d", 36),
        ("control-constrained", 125),
        ("state-constrained", 256),
        ("flux-control", 289),
    ):
        is_3d = problem.endswith("3d")
        mesh = _saved_cube(size) if is_3d else size
        peer = timed([sys.executable, HERE / "peer_skfem.py", problem, mesh])
        run = ours(problem, size)
        require_same_objective(run, peer, 1e-7)
        show(problem, run)
        show("scikit-fem", peer)
        judge("times as fast", peer["seconds"] / run["seconds"], least=10 if is_3d else 3)


def _saved_cube(cells):
    """A file with our mesh of the cube, which the peer cannot build itself."""
    path = SCRATCH / "cube.npz"
    subprocess.check_call([sys.executable, HERE / "ours.py", "save-cube", str(cells), path])
    return path


def release():
    """The command `solve` with its fields and pictures, beside the last release"""
    for label, problem, dim, cells in (
        ("384 tetrahedra", "control-constrained", 3, 4),
        ("mixed, 48,000 tetrahedra", "control-constrained", 3, 20),
        ("mixed, 500,000 triangles", "control-constrained", 2, 500),
        ("StateConstrained, 196,608 tetrahedra", "state-constrained", 3, 32),
    ):
        mixed = solver(discretisation="mixed") if problem == "control-constrained" else ""
        warm_up = solve_command(case(problem, dim, 4, more=mixed))
        run, old = beside_release(solve_command(case(problem, dim, cells, more=mixed)), warm_up)
        require_same_objective(run, old, 1e-6)
        show(label, run)
        judge_against_release(run, old)
        if cells > 4:
            judge("writing and drawing over solving", run["saving"] / run["solving"], most=0.25)


def rules():
    """Red-green refinement to level 7 of Langer et al., beside bisection to the same error"""
    runs = {rule: ours("tracking", 0.0438, "minres", rule) for rule in ("red-green", "bisection")}
    for rule, run in runs.items():
        show(f"{rule}, error {run['error']:.5f}", run)
    ratio = runs["red-green"]["seconds"] / runs["bisection"]["seconds"]
    judge("time over bisection's", ratio, most=1.3)


def methods():
    """The ways to solve the Newton steps of ControlConstrained with P1, one run each"""
    for weight in (1e-2, 1e-5, 1e-8):
        times = {}
        for method in ("fieldsplit", "direct", "multigrid", "default"):
            keys = {"discretisation": "lagrange"}
            if method != "default":
                keys["method"] = method
            text = case("control-constrained", 2, 128, weight=weight, more=solver(**keys))
            times[method] = solved(text, "--no-pictures", once=True)["solving"]
        print(f"  weight {weight:g}:", _listed(times))
