"""Linear algebra: vectors as pytrees, conjugate gradients and Cholesky factors."""
