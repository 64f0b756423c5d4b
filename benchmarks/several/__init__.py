"""Jobs with three to six limits at once. `LATER` was first run after the defaults were chosen."""

from benchmarks.several import auxiliary, later, tables

DEVELOPMENT = tables.JOBS + auxiliary.JOBS
LATER = later.JOBS
BY_NAME = {job.name: job for job in DEVELOPMENT + LATER}
