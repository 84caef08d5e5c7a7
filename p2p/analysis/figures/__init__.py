"""Figures of a report. Each function yields the charts that its data allow."""
