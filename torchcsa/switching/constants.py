"""Every number of the controller. All are pure, and docs/rules.md shows where each acts."""

# Fitted together by a search over the development problems: see `benchmarks/search.py`.

# The steps over which the recent mean is taken.
MEMORY = 10.0
# The steps over which slow statistics are kept. A run is young for a quarter of them.
HORIZON = 230.0
# The least weight of a new sample in the level.
SMOOTHING = 0.55
# The level follows the samples fully once its errors stay beyond this many deviations of the noise.
SURPRISE = 4.0
# The steps that the law looks ahead along the slope.
LOOK_AHEAD = 1.4
# From inside, a rise over the recent mean is expected to go on for this many times as far.
FORESIGHT = 2.0
# The weight that a large error asks for, in pulls.
AUTHORITY = 1.45
# An error counts for less until it is this many deviations of the noise.
NOISE_ROOM = 8.0
# It also counts for less while this many steps could undo it, since a firm answer would ring.
OWN_STEPS = 5.0
# The most that the firmness changes in a step, as a share of itself.
ADAPTATION = 0.04
# It stays within this factor of 1.
MOST_FIRMNESS = 4.0
# The share of its answer to an error that the multiplier takes over in a step.
INTEGRAL = 0.055
# The share of what it has beyond one pull by which it also moves, while an error is plainly there.
COMPOUNDING = 0.02
# That share halves once it is this many pulls.
RANGE = 10.0
# A row's visits are scarce, so each has this many times the authority.
ROW_AUTHORITY = 8.0
# "tracked" pushes once what it owes is this long, in objective steps, and splits it at the inverse.
PUSH_LENGTH = 0.7
# The learning rate stays within this factor of the user's.
LONGEST_STRETCH = 2.0
# An entry is calm while its recent mean is within this many deviations of its limit.
CALM = 0.8

# Limits on cost and on harm, which were not tuned.

# As the learning rate falls, the proportional gain rises by the same factor, up to this one.
MOST_GAIN_SCHEDULE = 4.0
# While a violated inequality is first approaching its limit, it gets this share of that gain.
GENTLE_SHARE = 0.25
# A multiplier stops growing at this many pulls.
DOMINANCE = 100.0
# A gradient, or one change of a weight, may be this many times its usual size.
LONGEST = 10.0
# A probe's gradient, in ordinary ones: too short to be clipped, or to disturb a constraint.
PROBE_LENGTH = 0.01
# Up to this many entries of a name are probed one by one. More share a probe, and so their units.
FEW = 8
# The most steps between two lessons of a calm run, or two measurements of a function.
LONGEST_STRIDE = 8
# The samples that it takes to tell a level, a slope and a noise apart.
FEWEST_SAMPLES = 4
# Keeps 0/0 at 0. Its square is still a float64.
TINY = 1e-150
