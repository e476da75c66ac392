"""What the methods that multiply by the matrix share.

blocks       the interface of a block of vectors, through which all the others work
local        its implementation in this process's memory
local_basis  and that of a basis, which keeps the vectors of many blocks
sharded      both on the workers of a cluster
allocation   which of those a task gets
product      the fold and the kernel with which a wide block multiplies by the matrix
sweeps       the kernels for the vector work of a narrow block
recurrence   a block of probes → Jacobi matrices, one pass a step
quadrature   a Jacobi matrix → rules that bracket zᵀ f(A) z
deflation    a basis for the eigenvectors at one end of the spectrum
rounds       blocks of probes one after another, within the budgets for memory and passes
restarted    Lanczos with a basis, which it restarts from the best Ritz vectors
eigenpairs   that, and a check that none was missed → bounds on the largest eigenvalues
rough_spectrum  a few steps on one vector → about where the spectrum ends, and how crowded it is
filtered     a polynomial of the matrix, which spreads out a crowded end for that search
budget       the passes and the predicted time that are left
in_memory    iterations on a matrix that is in memory, for `linalg`
"""
