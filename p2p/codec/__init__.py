"""Numbers to bytes and back. Nothing here has state."""
