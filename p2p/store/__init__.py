"""Run files, checkpoints and prepared graphs."""
