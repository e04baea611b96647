"""Every threshold that decides a regime, with the reason for its value.

Growth is in e-folds of the tangent over a window. Distances are relative (see `DISTANCE_FLOOR`).
"""

# Cycles.

# Every search for a return covers the periods up to this. Longer ones are sought only where the
# tangent has shrunk by `CHAOTIC_GROWTH` in a window, or at all by the end of the budget.
SHORT_PERIOD = 64
# A distance is relative to the coordinate's value, but to no less than this share of its largest
# value so far. Without a floor, an orbit that converges to 0 would never come near it.
DISTANCE_FLOOR = 1e-2
# A return closer than this is worth polishing. Larger values polish more chaotic orbits in vain.
NEAR = 2e-3
# A longer period must return this many times closer: multiples of a period do about as well.
CLEARLY_CLOSER = 4.0
# Points closer than the machine epsilon to this power differ by rounding alone.
SAME_POINT_POWER = 0.6
# An orbit counts as caught once its distance from a cycle is this share of 1 − spectral radius.
# Beside a bifurcation the basin shrinks no faster than 1 − spectral radius does.
CAUGHT = 2e-2
# Between orbit and cycle, the monodromy matrix's traces may differ by this share of that margin.
# More would mean that the linearisation does not describe the orbit.
NONLINEARITY = 0.25
# An orbit is at rest if it returns within this many roundings for each step of the cycle.
AT_REST = 8.0
# When the budget is spent, an orbit is also caught by a stable cycle if its distance has shrunk by
# the first factor since the last test and is below the second. The slowest approach, beside a
# Neimark-Sacker point, gives 0.71 when time doubles.
APPROACH = (0.8, 0.5)
# A cycle is neutral if its spectral radius is within the machine epsilon to this power of 1.
NEUTRAL_POWER = 2 / 3
# An orbit that comes back within this many roundings in two searches in a row is not wandering.
# It is small, since the bands of weak chaos can be very narrow.
RESTING = 256.0
# A state is extinct on a cycle if it stays below its former size times epsilon to this power.
EXTINCT_POWER = 0.75
# Without Newton's method, an orbit must be within the machine epsilon to this power of its cycle.
RETURNED_POWER = 0.4
# Two of that cycle's points are then one if they are within this many times the orbit's distance.
SAME_WITHIN = 8.0

# Stationarity of a window.

# On an attractor, a state's range in one half of a window is at most this many times the other's.
# It is generous since a bursting orbit may burst in one half only.
WIDENING = 8.0
# Peaks that move steadily by more than this many e-folds across a window are a trend.
TREND = 0.1
# Differences below this many roundings are noise.
NOISE = 64.0
# A state that has risen steadily to this many times its start is diverging.
RUNAWAY = 1e12

# Chaos.

# The exponent must be this many standard errors from 0, which chance gives once in 1000 windows.
SIGNIFICANCE = 4.0
# The tangent must have grown this much. Shear along an invariant curve gives ln(steps), about 12.
CHAOTIC_GROWTH = 16.0
# Until the budget is spent it must be this many. Chaos that is weak or sticks to islands has a
# larger error, and is the kind that most often turns out to be a transient.
EARLY_SIGNIFICANCE = 25.0
# In place of the second window, a chaotic orbit takes up to this many times its steps without a
# tangent. They cost little, and the share of transients that outlast them falls with their number.
CHAOTIC_WAIT = 6
# How many windows in a row must suggest a regime. Chaotic transients last the longest.
STREAK, CHAOTIC_STREAK = 2, 3

# Invariant curves.

# The tangent's weighted growth must be below this. Weak chaos and slow spirals exceed it.
NEUTRAL_GROWTH = 0.15
# One window settles it alone if that growth is below the first, and each half's below the second.
PLAINLY_NEUTRAL = (0.003, 0.05)
# Two windows whose rates have a ratio between these agree, so the rate is real. On a curve the
# weighted average falls by a factor of 16 or more when the window doubles.
STEADY_RATE = (0.33, 1.6)
# Among nested curves the tangent grows like time, so its rate times its age is about 1. The
# weighted average raises that a little.
SHEAR = (0.85, 1.35)
# The same for the window's second half, which has converged less. Noise seldom passes both.
SHEAR_OF_HALF = (0.6, 1.5)
# An orbit that returns within d after p steps has moved by d·steps/p, along gaps of about 1/p. If
# that is less than this share of a gap, it may be creeping from one cycle to another. Its tangent
# is then neutral for a while, as its speed peaks.
TRACED = 0.25
# Longer returns are put to that test if a near one has no multiplier of about 1. For a planar map,
# its characteristic polynomial at 1 is then larger than this.
ALONG_CURVE = 0.1
# In a slow-fast map the tangent swings by more than this within a window, which hides a small rate.
# Such an orbit is judged at the end of the budget, by the growth over all its windows.
SWING = 2.0
# It is regular if that is no more than shear can give, which is the logarithm of the budget.
# Shear shrinks nothing, so half as much is allowed below 0.
REGULAR_GROWTH = 12.0

# Maps with no cycles.

# An undecided cell starts again with this many times the steps, so that all its earlier windows
# together cost a third of the last.
LONGER = 4
