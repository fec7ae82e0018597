import time

import pytest
import ufl
from support import WORLD, irregular

import meshes
import paper_problems
from forms import jit


@pytest.mark.serial
@pytest.mark.parametrize("name", paper_problems.CLASSES.values())
def test_no_form_is_compiled_for_another_level_weight_or_mesh(name):
    more = {"Tracking": {"regularization": "energy"}, "SourceRecovery": {"absorption": 1}}

    def solve(domain, weight):
        problem = getattr(paper_problems, name)
        problem(domain, lambda x: ufl.sin(x[0]), weight=weight, **more.get(name, {})).solve()
        return set(jit._loaded)

    assert solve(meshes.square(8), 0.1) == solve(meshes.refine(irregular(2, 6)), 0.003)


def test_the_other_ranks_sleep_while_the_first_compiles():
    start = time.process_time()
    if WORLD.rank == 0:
        time.sleep(0.5)
    assert jit._Patient(WORLD).bcast(WORLD.rank) == 0
    assert time.process_time() - start < 0.1
