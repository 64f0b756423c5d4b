"""Measuring a model, the report, the repair, margins and the certificate. Nothing here trains."""
