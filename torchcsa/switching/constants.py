"""The controller's constants. All are pure numbers; docs/benchmarks.md halves and doubles each."""

# The share of a violation that one step may remove. Momentum rings at much more.
LOOP_GAIN = 0.2
# The weight that a typical sample adds, as a share of the multiplier's scale. It keeps the
# weight calm under noise, and gentle from far away.
RESPONSE = 0.3
# The same two for a visit to an indexed row, once momentum dies away between visits. They are too
# scarce to be gentle with.
ROW_LOOP_GAIN = 0.5
ROW_RESPONSE = 2.0
# The steps for which the usual momentum of 0.9 keeps a push going.
MOMENTUM_STEPS = 10.0
# Where the samples are all noise, the weight answers to them 1 + this many times less: it would
# only shake the iterates.
CALM = 2.0
# An equality that keeps swinging answers to its swings up to 1 + this many times more. A curved
# one needs that to hold the weights at the optimum.
FIRMNESS = 6.0
# The steps in which the multiplier takes over what the proportional term holds.
INTEGRAL_TIME = 40.0
# The most that a multiplier grows in a step, as a share of its scale.
GROWTH = 0.06
# The boost of an entry that has not swung yet. Momentum would ring at much more.
FIRST_BOOST = 4.0
# A boosted multiplier grows at half that pace once it is this many times the weight that balances
# the objective. What it overshoots stays long in Adam's second moment.
BOOST_RANGE = 0.5
# The most by which a lasting offset under noise raises the integral gain.
HASTE = 4.0
# The evidence of an offset that is put down to chance, as half its squared z-score. Noise passes 4
# once in 200 looks. Haste that answered to noise would scatter the output.
CHANCE = 4.0
# A constraint that falls at this share of the optimizer's top speed gains nothing from more
# weight, which would only drown the objective.
HEADWAY = 0.6
# The least weight of a new sample in the smoothed value.
SMOOTHING = 0.1
# A multiplier stops growing at this many times the weight that balances the objective.
DOMINANCE = 100.0
# A probe follows the one before by this share of the measurements so far.
PROBE_SPACING = 0.2
# "tracked" pushes once what it owes is this long, in objective gradients: steps of about equal
# length add the least noise.
PUSH_LENGTH = 0.6
# The output's window shrinks while its iterates miss the limits by this many times the latest.
STALE = 1.5
# The most by which the learning rate is raised to keep the objective at its own pace.
LONGEST_STRETCH = 2.0
