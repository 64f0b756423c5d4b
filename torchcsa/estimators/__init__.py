"""What is known about each constraint entry, pooled over micro-batches, ranks and steps."""
