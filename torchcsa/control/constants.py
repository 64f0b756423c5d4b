"""The controller's constants, each with its unit. `pid.py` has the equations in which they act.

A weight is often measured in *gradient-norm ratios*. One ratio is the weight at which a
constraint's gradient is as long as the objective's. "σ" is the standard deviation of one sample.
"""

# These were chosen on the benchmark problems, most by a search that cannot be repeated.

# Steps. The time constant of the moving average of a constraint's samples.
SHORT_WINDOW = 10.0
# Steps. The time constant of slow statistics. The start-up boost halves in a quarter of it.
LONG_WINDOW = 230.0
# Dimensionless. The smallest weight of a new sample in the filtered level.
FILTER_GAIN = 0.55
# σ. Once the filter's mean innovation exceeds this, the level follows the samples almost fully.
INNOVATION_THRESHOLD = 4.0
# Steps. The derivative time: how far ahead the error is predicted along its slope.
DERIVATIVE_TIME = 1.4
# Dimensionless. For an entry that starts feasible, the factor on its extrapolated recent rise.
EXTRAPOLATION_GAIN = 2.0
# Gradient-norm ratios. The proportional term for an error much larger than the two bands below.
PROPORTIONAL_GAIN = 1.45
# σ. An error smaller than this gets a proportionally smaller response.
NOISE_BAND = 8.0
# Steps. So does an error that this many steps could remove, which prevents oscillation.
STEP_BAND = 5.0
# Per step. The largest change of the adaptive gain's logarithm.
ADAPTATION_RATE = 0.04
# Dimensionless. The adaptive gain stays between this factor and its inverse.
MAX_ADAPTIVE_GAIN = 4.0
# Per step. The integral gain over the proportional gain, which is 1 / integral time.
INTEGRAL_RATE = 0.055
# Per step. The rate of the multiplicative update, applied to the part of λ above one ratio.
MULTIPLICATIVE_RATE = 0.02
# Gradient-norm ratios. A weight that counts as large: the multiplicative update levels off there.
LARGE_WEIGHT = 10.0
# Dimensionless. The factor on the proportional gain of an indexed row, which is measured seldom.
ROW_GAIN = 8.0
# Objective steps. "tracked" takes a constraint step once that step would be this long, and splits
# one that would be longer than the inverse.
CONSTRAINT_STEP_LENGTH = 0.7
# Dimensionless. The learning rate stays between this factor of the user's and its inverse.
MAX_LR_FACTOR = 2.0
# σ. An entry is in steady state while its moving average is this close to its limit.
STEADY_BAND = 0.8

# These bound the cost or the harm of a mechanism, and were not fitted.

# Dimensionless. As the learning rate falls, the gains rise by the same factor, up to this one.
MAX_GAIN_SCHEDULE = 4.0
# Dimensionless. The factor on the gains while a violated inequality first approaches its limit.
APPROACH_GAIN = 0.25
# Gradient-norm ratios. The anti-windup limit, at which a multiplier stops growing.
ANTI_WINDUP_LIMIT = 100.0
# Dimensionless. A gradient, or one change of a weight, may be this many times its usual size.
OUTLIER_FACTOR = 10.0
# Usual gradient norms. A probe's gradient: too short to be clipped, or to disturb a constraint.
PROBE_LENGTH = 0.01
# Entries. Up to this many entries of one name are probed one by one, and more share a probe.
MAX_PROBED_ENTRIES = 8
# Steps. The longest interval between controller updates, or between calls of a constraint function.
MAX_UPDATE_INTERVAL = 8
# Samples. The fewest from which a level, a slope and the noise can be told apart.
MIN_SAMPLES = 4
# Added to a divisor so that 0/0 is 0. Its square is still a float64.
TINY = 1e-150
