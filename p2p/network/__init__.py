"""Messages, faults, the ledger, and the two transports."""
