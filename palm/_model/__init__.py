"""The Gaussian process: its kernels, mean, covariance and saved form."""
