"""What stands behind a ready-made constraint: its entries, their surrogates, and their pooling."""
