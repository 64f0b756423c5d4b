"""Reading what users pass: rows, masks, logits, labels, groups and limits."""
