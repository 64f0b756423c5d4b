"""Every number of the controller. All are pure, and docs/rules.md shows where each acts."""

# Fitted together by a search over the development problems: see `benchmarks/search.py`.

# The steps over which the law remembers, adapts and integrates.
MEMORY = 10.0
# The steps of a short run. An approach that would take longer counts as stalled.
HORIZON = 240.0
# The least weight of a new sample in the level, and the pace at which the slope follows.
SMOOTHING = 0.34
# The steps that the law looks ahead along the slope.
LOOK_AHEAD = 3.0
# An error counts for less until it is this many deviations of the noise.
NOISE_ROOM = 5.0
# It also counts for less while this many steps could undo it, since a firm answer would ring.
OWN_STEPS = 3.5
# The authority rises with an error that lasts, and falls by this much of one that does not.
RINGING = 0.1
# Its most. Where the error is all noise, its least is this over `NOISE_ROOM`.
MOST_AUTHORITY = 1.6
# From outside and with time to spare: the most authority, and the pulls at which the multiplier
# moves at half its pace.
PATIENCE = 0.45
# The share of its answer to an error that the multiplier takes over in one memory.
INTEGRAL = 0.55
# A stalled approach compounds the multiplier at half its pace once it is this many pulls.
RANGE = 4.2
# The pace at which a lasting error compounds the multiplier, against that of a stalled approach.
COMPOUNDING = 0.1
# An error that keeps its side for this many memories, and then turns, slows the multiplier.
LONG_SWING = 1.7
# The law aims inside by this many deviations of the noise, over the number of samples; more in
# a hurry.
MARGIN = 6.1
# A row's visits are scarce, so each has this many times the authority.
ROW_AUTHORITY = 14.0
# "tracked" pushes once what it owes is this long, in objective steps.
PUSH_LENGTH = 0.4
# It answers one objective step with at most this many pushes, before it lengthens them.
MOST_PUSHES = 4.0
# The most by which a long run's learning rate is raised, to keep the objective at its own pace.
LONGEST_STRETCH = 2.0
# The output's window shrinks when a probe finds it this many times further off than the iterates.
STALE = 1.1
# An entry is calm while its recent mean is within this many deviations of its limit. A swing
# must pass half of that.
CALM = 0.7

# Limits on cost and on harm, which were not tuned.

# A multiplier stops growing at this many pulls, and its limit counts as out of reach.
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
