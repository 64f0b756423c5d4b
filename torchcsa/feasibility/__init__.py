"""Whether the constraints hold: verdicts, reports, repair and certificates."""
