"""Reading recordings of real networks: traces of outages and contacts, and maps of round trips."""
