"""The measurements behind docs/benchmarks/, one package for each page: python -m benchmarks."""
