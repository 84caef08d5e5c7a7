"""How bytes get from process to process: MPI, or one process alone."""
