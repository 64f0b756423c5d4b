"""Jobs for which people sweep a loss weight. No default was chosen by looking at `SET_ASIDE`."""

from benchmarks.jobs import aside, budgets, fine_tuning, policies, regularisers, trade_offs

DEVELOPMENT = fine_tuning.JOBS + policies.JOBS + budgets.JOBS + trade_offs.JOBS + regularisers.JOBS
SET_ASIDE = aside.JOBS
BY_NAME = {job.name: job for job in DEVELOPMENT + SET_ASIDE}
LENGTHS = (100, 300, 1000)
