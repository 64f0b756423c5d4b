"""The optimizers and their parts. Import the public names from `torchcsa`."""
