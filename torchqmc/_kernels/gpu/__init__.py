"""The kernels in Triton, for CUDA and ROCm devices. `points` is the entry."""
