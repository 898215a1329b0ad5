"""Problems with columns of very different size, and their solutions to 150 digits."""

import mpmath
import numpy as np
import scipy.linalg

NOISE = 0.1
mp = mpmath.mp.clone()
mp.dps = 150


def graded(seed, n, d, pattern, density=1.0):
    """A whose column sizes span 18 decades, and a b to which large and small columns add."""
    rng = np.random.default_rng(seed)
    A = rng.standard_normal((n, d)) * (rng.random((n, d)) < density)
    signal = rng.standard_normal(d) * min(1, (n / d) ** 2)
    decades = np.zeros(d)
    if pattern == "spread":
        decades = rng.permutation(np.linspace(0, 18, d))
    else:
        count = {"one": 1, "few": min(n, d) // 3, "twins": 3}.get(pattern, d - d // 4)
        large = rng.choice(d, count, replace=False)
        decades[large] = rng.uniform(3, 18, count) if pattern == "few" else rng.uniform(6, 18)
        A[:, large[0]] = 1 + rng.random(n) / 100  # like a timestamp
        signal[large] = rng.standard_normal(count)
        if pattern == "local":  # the large columns are many, and still span few directions
            A[n // 3 :, large] = 0
        if pattern == "twins":
            A[:, large[1]] = A[:, large[0]]
    b = A @ signal + NOISE * rng.standard_normal(n)
    return A * 10 ** (decades - rng.choice([0, 0, 6])), b


def _exact(values):
    return np.frompyfunc(mp.mpf, 1, 1)(values)


class Exact:
    """The ridge solutions of the stored numbers, from the spectrum of the smaller Gram matrix."""

    def __init__(self, A, b, intercept):
        n, unit = len(A), mp.mpf(2) ** 200 * len(A)
        whole = np.frompyfunc(int, 1, 1)(np.column_stack([A, b]) * 2.0**200)
        whole = n * whole - intercept * whole.sum(axis=0)  # integers are quicker than mpmath
        self.A, self.b, self.n = _exact(whole[:, :-1]) / unit, whole[:, -1] / unit, n - intercept
        A, whole, wide = self.A, whole[:, :-1], n < A.shape[1]
        gram = (whole @ whole.T if wide else whole.T @ whole) / unit**2
        values, vectors = mp.eigsy(mp.matrix(gram.tolist()))
        values, vectors = np.array(list(values)), np.array(vectors.tolist())
        kept = values > values.max() * 1e-100
        self.values, vectors = values[kept], vectors[:, kept]
        self.right = A.T @ vectors / self.values**0.5 if wide else vectors
        self.parts = self.right.T @ (A.T @ self.b) / self.values**0.5
        self.outside = float(abs(self.b @ self.b - self.parts @ self.parts))

    def x(self, lam):
        return (self.right @ (self.parts * self.values**0.5 / (self.values + lam))).astype(float)

    def residual_of(self, x):
        residual = self.b - self.A @ _exact(x)
        return float(mp.sqrt(residual @ residual))

    def rss_and_spare(self, lam):
        """The squared residual norm, and the observations less the degrees of freedom."""
        lam = np.asarray(lam)[..., None]
        left = lam / (self.values.astype(float) + lam)
        rss = left**2 @ self.parts.astype(float) ** 2 + self.outside
        return rss, self.n - len(self.values) + left.sum(axis=-1)

    def by_qr(self, lam):
        """LAPACK's answer in float64, with the rows sorted and the columns pivoted if wide."""
        A, b = self.A.astype(float), self.b.astype(float)
        n, d = A.shape
        if n > d:
            Q, R = np.linalg.qr(np.vstack([A, lam**0.5 * np.eye(d)]))
            return scipy.linalg.solve_triangular(R, Q[:n].T @ b)
        if self.n < n:
            basis = scipy.linalg.null_space(np.ones((1, n)))
            A, b = basis.T @ A, basis.T @ b
        rows = np.vstack([A.T, lam**0.5 * np.eye(len(A))])
        order = np.argsort(-np.abs(rows).max(axis=1))
        Q, R, pivots = scipy.linalg.qr(rows[order], mode="economic", pivoting=True)
        return (Q @ scipy.linalg.solve_triangular(R, b[pivots], trans="T"))[np.argsort(order)][:d]
