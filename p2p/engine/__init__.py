"""Runs the servers: loading, schedules, the stop test, checkpoints and recovery."""
