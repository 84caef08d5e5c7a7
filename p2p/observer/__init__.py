"""The party that sees everything and steers nothing. It samples, checkpoints and reports, and is counted apart."""
