"""Jobs for which people sweep a loss weight. All of them have influenced the controller."""

from benchmarks.fine_tuning.jobs import budgets, drift, mixed, policies, regularisers, trade_offs

JOBS = [
    job
    for module in (drift, policies, budgets, trade_offs, regularisers, mixed)
    for job in module.JOBS
]
BY_NAME = {job.name: job for job in JOBS}
LENGTHS = (100, 300, 1000)
# The cost and the limited quantity of these jobs each need a forward pass on rows of their own.
TWO_PASSES = (
    "Drift: KL on old inputs",
    "Forgetting: rise of the old loss",
    "Unlearning: loss on the rest",
    "Drift: KL of a clipped adapter",
    "Robustness: the clean loss",
    "Editing: change of other answers",
    "Replay: change on the old range",
    "Watermark: KL of unmarked rows",
)
