"""The CUDA back end: the kernels of kernels/, run through CuPy."""
