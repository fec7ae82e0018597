"""The thresholds of the optimisers' iterations, each with its reason. All are free of units.

ν is the weight, H the Hessian of the misfit, and ‖H‖ its size against the control's mass matrix.
"""

# The active-set method

#: The default of `snes_max_it`, here and for bounds on the state under multigrid. It only ends a
#: solve that has gone astray.
MAX_STEPS = 200
#: Below this share of ‖H‖, full steps can cycle, so the weight is approached from above.
SMALL_WEIGHT = 1e-4
#: It then falls by this factor from one solve to the next.
WEIGHT_FACTOR = 10
#: Those solves only give a start, so they stop at this tolerance.
START_TOLERANCE = 1e-2
#: Inexact PDE solves leave errors of this size in the gradient, which is then computed afresh.
INEXACT_GRADIENT = 1e-3
#: While the active set still moves, a step need only cut the residual by this factor.
FORCING = 1e-3
#: A step's own error is at most this share of the tolerance.
STEP_SHARE = 0.1

# The check of its result

#: A fresh gradient has its own rounding, and so may miss the tolerance by this factor.
FRESH_SLACK = 2
#: If it misses by more, at most so many corrections follow.
CORRECTIONS = 8
#: A correction has stalled if it is more than this share of the one before.
STALLED = 0.5
#: Corrections that stall below this share of the solution are the rounding of the PDE solves.
STALLED_SIZE = 1e-5

# The line search

#: A full step must gain this share of what its initial descent promises: Armijo's rule.
SUFFICIENT_DECREASE = 1e-4
#: Otherwise bisection finds the best length to within this share of it.
LENGTH_ACCURACY = 0.1
#: A shorter step is lost in rounding.
SHORTEST_STEP = 1e-12

# The solvers of a step

#: ‖H‖ only scales other thresholds, so its PDE solve stops at this tolerance.
SCALE_TOLERANCE = 1e-4
#: In CG on the control, the PDE solves may cause this share of the step's error.
PDE_SHARE = 0.2
#: They never stop at a looser tolerance, since CG needs a nearly symmetric matrix.
LOOSEST_PDE_TOLERANCE = 1e-3
#: For up to so many CG iterations, H times the step is combined from the products of CG.
REMEMBERED_PRODUCTS = 12
#: Beyond this ‖H‖/ν, that combination cancels too much, and two more solves take its place.
COMBINED_CONDITION = 1e6
#: The step must lie in the span of CG's directions to within this share.
SPAN_ROUNDING = 1e-12
#: Multigrid's error reaches the control magnified by ‖H‖/ν. It stops at this share of ν/‖H‖,
MULTIGRID_SHARE = 1e-3
#: or at this tolerance if that is tighter.
LOOSEST_MULTIGRID_TOLERANCE = 1e-5

# Bounds on the state

#: Up to so many vertices, by dimension, Newton's method from zero beats a start by penalties.
PLAIN_START = {1: 50, 2: 2500, 3: 2000}
#: The penalty rises by this factor, which shortens its reach by a factor of 2.3.
PENALTY_GROWTH = 30
#: It rises after so many steps at the latest,
STEPS_PER_PENALTY = 8
#: or once the number of vertices that change sides has fallen to this share of its maximum.
SETTLED_SHARE = 0.2
#: A penalty of so many times a vertex's stiffness acts like the bound, and rises no further.
STRONGEST_PENALTY = 10
#: The penalised solves only give a start, so they stop at this tolerance.
PENALTY_TOLERANCE = 1e-3
#: So many times its stiffness holds an active vertex in place during an active-set step.
HOLDING_PENALTY = 1e6
#: Those steps stop at these tolerances, while the contact set moves and once it has settled.
MOVING_TOLERANCE = 1e-4
SETTLED_TOLERANCE = 1e-7

# The interior-point method

#: The default of `max_it`. It only ends a solve that has gone astray.
MAX_INTERIOR_STEPS = 150
#: A step goes at most this share of the way to where a slack or a multiplier would vanish.
TO_THE_BOUNDARY = 0.995
#: μ falls by at most this factor in one step, since no step is exact.
LEAST_CENTRING = 1e-4
#: A step shorter than this gets Gondzio's correctors. Each tries for one that is so much longer,
LONG_STEP = 0.9
STEP_GAIN = 0.3
#: by moving the products s λ to within this factor of μ. It must lengthen the step by this factor.
PRODUCT_SPREAD = 10
LEAST_GAIN = 1.01
#: Equal bounds are moved apart by this share of the control's scale, to leave an interior.
NARROWEST_BOX = 1e-10
#: The matrix has at least this share of the cost's curvature, so that it is never singular.
LEAST_CURVATURE = 1e-13
#: With factors at hand, a step tries at most so many correctors.
CORRECTORS = 3
#: Multigrid solves a step to this tolerance, and the next step corrects what that leaves.
COUPLED_TOLERANCE = 1e-6
#: Likewise CG for a mass matrix that is not diagonal, which gains a factor of 2.6 each time.
MASS_TOLERANCE = 1e-4
MAX_MASS_ITERATIONS = 30

# Its result

#: The control's error goes with a root of the gap, so that falls to this share of the tolerance.
GAP_SHARE = 1e-4
#: Below this share of ‖H‖, a weight is lost beside that, and acts like none.
NEGLIGIBLE_WEIGHT = 1e-12
#: A control or a state that vanishes is measured against this share of its scale,
LEAST_SIZE = 1e-3
#: and a cost that vanishes against this share of its own.
LEAST_COST = 1e-6
#: After so many steps without progress, rounding has stopped the method.
STALLED_STEPS = 5
#: Its best iterate then counts as converged if it has reached this optimality.
STALLED_OPTIMALITY = 1e-6

# Bounds that cannot hold

#: They are suspected if, after so many steps, one is shorter than this, or if μ has grown so much.
TRIAL_STEPS = 6
SHORT_STEP = 0.1
GROWN_MU = 100
#: The least violation is found to this share of itself,
MARGIN_ACCURACY = 1e-3
#: among all controls up to so many times as large as the one that reaches it.
FAR = 1e3
#: The search ends after so many steps, or once μ has fallen to this share of the state's scale.
MAX_MARGIN_STEPS = 60
LEAST_MU = 1e-13
