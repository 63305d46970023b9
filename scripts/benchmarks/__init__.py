"""Speed and memory benchmarks. Run one from the checkout: ``python -m scripts.benchmarks.solve``.

Importing this package turns on float64 and, unless the user chose otherwise, gives BLAS one thread.
"""

import os

# BLAS threads spin against XLA's, which would make the peers that run on the host look slow.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import jax

jax.config.update("jax_enable_x64", True)
