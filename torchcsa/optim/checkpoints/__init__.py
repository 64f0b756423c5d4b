"""The checkpoint format, and the migrations from earlier ones."""
