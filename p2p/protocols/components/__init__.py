"""Solving x = d A x + b on one server's pages to many digits, a strong component at a time."""
