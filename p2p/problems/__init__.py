"""What protocols solve, and how an answer is checked and measured. No protocol shares this code."""
