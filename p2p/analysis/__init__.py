"""Sweeps, the cost model and reports."""
