import os

# The oracles' small matrices run far slower when test workers' BLAS threads compete.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
