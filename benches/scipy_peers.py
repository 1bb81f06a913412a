"""Times SciPy (1.17 or later) for the benchmark section `peers`.

Reads {"a": row-major entries, "b": vector, "expected": exp(A) b} as JSON, and prints
[seconds, error] for expm, expm_multiply and funm_multiply_krylov.
"""

import json
import os
import sys
import timeit

# OpenBLAS reads these when it loads: let it pick its best kernel, on one thread like the others.
os.environ.pop("OPENBLAS_CORETYPE", None)
os.environ.pop("OPENBLAS_L2_SIZE", None)
os.environ["OPENBLAS_NUM_THREADS"] = "1"

import numpy as np
from scipy import linalg, sparse
from scipy.sparse.linalg import expm_multiply, funm_multiply_krylov

problem = json.load(sys.stdin)
b = np.array(problem["b"])
dense = np.reshape(problem["a"], (len(b), len(b)))
banded = sparse.csr_array(dense)


def measure(work):
    once = timeit.timeit(work, number=1)
    best = min(timeit.repeat(work, number=1, repeat=max(3, int(0.5 / once))))
    result = work()
    x = result @ b if result.ndim == 2 else result
    return [best, np.abs(x - problem["expected"]).max() / np.abs(b).max()]


print(json.dumps([
    measure(lambda: linalg.expm(dense)),
    measure(lambda: expm_multiply(banded, b)),
    measure(lambda: funm_multiply_krylov(linalg.expm, banded, b, rtol=1e-12)),
]))
