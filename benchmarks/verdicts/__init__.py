"""Whether verdicts are true, what a repair costs, and whether margins hold on unseen rows."""
