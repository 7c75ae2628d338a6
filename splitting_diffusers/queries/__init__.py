"""The questions by which a distribution is judged: orthants for the CDF, and kernels for the MMD."""
