"""Measure speed and memory, as whole processes with compiled forms."""

import argparse

import comparisons
import general
import in_time
import measure
import sizes

PARTS = {
    part.__name__.replace("_", "-"): part
    for part in (
        sizes.start,
        comparisons.dolfinx_adjoint,
        comparisons.ngsolve,
        comparisons.skfem,
        comparisons.release,
        comparisons.rules,
        comparisons.methods,
        general.steps,
        general.outer_steps,
        general.optimisers,
        general.general,
        in_time.in_time,
        sizes.million,
        sizes.contrast,
        sizes.growth,
        sizes.memory,
        sizes.light,
        sizes.levels,
        sizes.ranks,
    )
}

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("parts", nargs="*", choices=PARTS, metavar="PART", help=", ".join(PARTS))
parser.add_argument("--repeats", type=int, default=measure.repeats, help="runs for each median")
arguments = parser.parse_args()
measure.repeats = arguments.repeats
for name in arguments.parts or PARTS:
    print(f"{name}: {PARTS[name].__doc__}", flush=True)
    PARTS[name]()
