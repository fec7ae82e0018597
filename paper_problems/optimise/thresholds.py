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
#: A step aims to lower μ by at most this factor, since no step is exact.
LEAST_CENTRING = 1e-4
#: With factors at hand, a step tries at most so many of Gondzio's correctors.
CORRECTORS = 3
#: A step of this length needs no corrector.
LONG_STEP = 0.9
#: A corrector aims at a step that is longer by this.
STEP_GAIN = 0.3
#: A corrector moves the products s λ to within this factor of μ.
PRODUCT_SPREAD = 10
#: A corrector is kept if it lengthens the step by this factor.
LEAST_GAIN = 1.01
#: No control is sought that moves the state by more than so many times its scale.
FARTHEST = 1e6
#: Equal bounds on the control are moved apart by this share of its size, to leave an interior.
NARROWEST_BOX = 1e-11
#: The state's bounds are widened by this share of its size, which is a few times its rounding.
STATE_SLACK = 1e-13
#: Multigrid solves a step to this tolerance, and the next step corrects what that leaves.
COUPLED_TOLERANCE = 1e-4
#: If those errors stall the method, it starts again with this tolerance.
TIGHT_TOLERANCE = 1e-10
#: CG for a mass matrix that is not diagonal stops at this tolerance.
MASS_TOLERANCE = 1e-4
#: That CG gains a factor of 2.6 in each iteration, so more would only chase rounding.
MAX_MASS_ITERATIONS = 30
#: CG on the control stops after so many iterations, and the next step corrects what that leaves.
MAX_REDUCED_ITERATIONS = 1000
#: A model of the state in time has up to so many shapes for each actuator, and as many again.
SHAPES_PER_ACTUATOR = 20
#: With more shapes, its recursion would take longer than the CG iterations that they save.
MOST_SHAPES = 300
#: A shape with a smaller share of the responses is the rounding of their solves,
LEAST_SHAPE = 1e-13
#: or with this share the error of a Krylov method.
LEAST_ITERATED_SHAPE = 1e-11
#: The shapes are found among so many times as many states.
SAMPLES_PER_SHAPE = 3

# Its result

#: The control's error goes with a root of μ, so that must fall to this share of the tolerance.
SHARPNESS = 1e-4
#: A slack is compared with the one that it had when μ was larger by this factor.
INDICATOR_SPAN = 100
#: It vanishes if it has fallen like this power of μ. With a vanishing multiplier the power is 1/2.
INDICATOR_POWER = 0.35
#: Below this share of the control's scale it has vanished too, since it then moves by rounding.
NEGLIGIBLE_SLACK = 1e-11
#: An objective near zero is measured against this share of the cheapest control's.
LEAST_OBJECTIVE = 1e-3
#: μ is measured against at least this share of that, which rounding still allows.
LEAST_DECIDED = 1e-8
#: A change of the state below this share of its size is too near its rounding to set a scale.
STATE_OFFSET = 1e-6
#: A coarser mesh's optimum keeps this share of the usual distance from the bounds, and of the usual
#: μ. That saves up to a third of the steps. Any nearer, and they become short.
NEAR_START = 0.03
#: The state's range counts as at least this share of its size.
RANGE_OFFSET = 1e-3
#: A better control is ruled out as far as it moves the state by so many times its range.
FAR_STATE = 1e3
#: A dof without any effect counts as having this share of the largest, to avoid dividing by zero.
LEAST_EFFECT = 1e-30
#: Below this share of ‖H‖, a weight is lost in the rounding of the misfit, and acts like none.
NEGLIGIBLE_WEIGHT = 1e-12
#: So does a weight whose term is below this share of the cost that the control decides.
NEGLIGIBLE_COST = 1e-9
#: A tighter tolerance counts as this one, since μ would have to fall below rounding.
TIGHTEST_INTERIOR = 1e-10
#: One solve's rounding may be so many times that of another.
ROUNDING_SPREAD = 5
#: No more than this share of the state is excused as rounding.
MOST_ROUNDING = 1e-5
#: After so many steps without progress, rounding has stopped the method.
STALLED_STEPS = 5
#: A method that has stopped so counts as converged if it has reached this optimality.
STALLED_OPTIMALITY = 1e-6

# Bounds that cannot hold

#: The first steps may be short for any problem.
TRIAL_STEPS = 6
#: A later step that is shorter than this is a sign of such bounds.
SHORT_STEP = 0.1
#: So is a μ that has grown by this factor.
GROWN_MU = 100
#: The least violation is found to this share of itself, which gives three digits.
MARGIN_ACCURACY = 1e-4
#: The search ends after so many steps.
MAX_MARGIN_STEPS = 60
#: It also ends once μ has fallen to this share of the state's scale, which is rounding.
LEAST_MU = 1e-13

# Nonlinear equations

#: The default of `outer_max_it`. It only ends a solve that has gone astray.
MAX_OUTER_STEPS = 100
#: In the merit, a constraint costs so many times its multiplier. Any factor above 1 would do.
PRICE_FACTOR = 2
#: A price falls by this share of the way to its multiplier, so that it recalls the steps before.
PRICE_FALL = 0.5
#: A step that moves the state by less than this share of its range gets nowhere.
LEAST_MOVE = 1e-6
#: Below this length a step is nearly linear, and the equation is not solved anew for its control.
SHORTEST_SOLVED = 0.1
#: That solve may try so many states, which cost less than one linear-quadratic problem.
FEW_TRIALS = 40
#: A state that is needed for its own sake may take so many.
MANY_TRIALS = 300
#: A step that raises the correction by the square of this is shortened by it, and else by half.
OVERSHOOT = 10
#: A solved state is preferred if it is within this share of the step from the linearised one.
SAME_BRANCH = 0.25
#: A step is almost linear if it misses the equation and the bounds by this share of its size.
NEARLY_LINEAR = 0.01
#: A Newton step must lower the correction by this share of what a linear equation would give.
LEAST_CONTRACTION = 0.25
#: Newton's method keeps its matrix while each step leaves at most this share of the correction.
FAST_CONTRACTION = 0.1
#: It stops at this share of the state's range, which no tolerance of the optimiser can tell from 0.
STATE_TOLERANCE = 1e-12
#: Below this share, a correction that falls no further is rounding.
STALLED_STATE = 1e-10
#: Bounds that a linearisation misses are widened by so many times that, to leave an interior.
WIDENING = 1.1
#: Steps have settled if they change the state by less than this share of its range.
SETTLED = 1e-2
#: Bounds cannot hold if so many steps in a row miss them by the same, to within that share.
MISSING_STEPS = 8
#: So many steps in a row that make no progress end a solve.
STUCK_STEPS = 4
#: A step that is shorter than this makes none.
STUCK_LENGTH = 1e-2
#: A step's optimiser gets so many steps for a problem that may not be convex. A sound one needs 20.
MAX_TRIAL_STEPS = 50
#: Two solutions for one control are not the same if they differ by this share of their range.
OTHER_BRANCH = 1e-3
#: The steps start again so many times from the state that their control truly has.
BRANCH_RESTARTS = 3
#: Kinks are first rounded over this share of the state's range, which steps of any size can see.
FIRST_WIDTH = 0.05
#: That width then falls by this factor, so that each optimum is a good start for the next.
WIDTH_FACTOR = 5
#: After so many widths, the rounding changes the state by far less than any mesh does.
WIDTHS = 5
#: A jump is rounded over at least this share of the state's change across a cell, to each side.
RESOLVED_JUMP = 0.5

# Saddles

#: A direction of negative curvature is sought among so many modes, which fall off fast.
SADDLE_MODES = 10
#: A mode says nothing new if all but this share of it lies among those before.
NEW_MODE = 1e-6
#: A penalty of so many times the curvature holds the state where it rests on a bound.
HOLDING_CONTACT = 1e4
#: A Hessian is negative beyond the solves' errors at this share of the equation's curvature.
SADDLE_SHARE = 1e-2
#: The next start lies this share of the state's range away from a saddle.
SADDLE_MOVE = 0.2
#: At most so many saddles are left, one after the other.
SADDLES = 5
