"""What one end of a link remembers: sums, acknowledgements, epochs and retry timers."""
