"""Jobs with three to six limits at once. All of them were looked at during development."""

from benchmarks.several_limits import auxiliary, structured, tables

BY_NAME = {job.name: job for job in tables.JOBS + auxiliary.JOBS + structured.JOBS}
