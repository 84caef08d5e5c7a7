"""PageRank by PETSc's BiCGSTAB with block Jacobi. It runs on Debian's own Python and MPI: python3-petsc4py.

Arguments: a .npz of I - 0.85 A by rows, with the exact answer, and the L1 error to reach. Prints the median seconds.
"""

import sys
import time

import numpy as np
from petsc4py import PETSc

stored, wanted_error = np.load(sys.argv[1]), float(sys.argv[2])
offsets, exact = stored["offsets"], stored["exact"]
solution = PETSc.Vec().createMPI(len(exact))
first, last = solution.getOwnershipRange()
own = slice(offsets[first], offsets[last])
rows = offsets[first : last + 1] - offsets[first], stored["columns"][own], stored["values"][own]
matrix = PETSc.Mat().createAIJ([(last - first, len(exact))] * 2, csr=rows)
right, truth = solution.duplicate(), solution.duplicate()
right.set(1)
truth.array[:] = exact[first:last]


def solve(tolerance):
    """Return the seconds, with the preconditioner's set-up but not the matrix's, and the error."""
    PETSc.COMM_WORLD.barrier()
    start = time.perf_counter()
    solver = PETSc.KSP().create()
    solver.setOperators(matrix)
    solver.setType("bcgs")
    solver.getPC().setType("bjacobi")
    solver.setTolerances(rtol=tolerance)
    solver.solve(right, solution)
    solution.scale(1 / solution.sum())
    seconds = time.perf_counter() - start
    solver.destroy()
    return seconds, (solution - truth).norm(PETSc.NormType.N1)


loosest = next(
    tolerance for tolerance in wanted_error * 0.5 ** np.arange(-4, 20) if solve(tolerance)[1] <= wanted_error
)
PETSc.Sys.Print(np.median([solve(loosest)[0] for _ in range(3)]))
