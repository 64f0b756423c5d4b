"""The wrapped optimizers, and one update by them within the domains."""
