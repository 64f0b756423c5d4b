"""The passes that a repair takes, and the loss at which it ends."""
