"""Densities and tails in mpmath, from their textbook definitions."""

import mpmath as mp

mp.mp.dps = 25


def log_quad(log_f, points):
    """log ∫ exp(log_f), rescaled so that mpmath's absolute tolerance acts as a relative one."""
    points = sorted(set(map(mp.mpf, points)))
    top = max(log_f(p) for p in points if mp.isfinite(p))
    return top + mp.log(mp.quad(lambda x: mp.exp(log_f(x) - top), points))


def normal(z):
    return -(mp.mpf(z) ** 2) / 2 - mp.log(2 * mp.pi) / 2


def logistic(z):
    return -abs(z) - 2 * mp.log1p(mp.exp(-abs(z)))


def student(z, nu):
    nu = mp.mpf(nu)
    peak = mp.loggamma((nu + 1) / 2) - mp.loggamma(nu / 2) - mp.log(nu * mp.pi) / 2
    return peak - (nu + 1) / 2 * mp.log1p(z * z / nu)


def student_cdf(z, nu):
    z, nu = mp.mpf(z), mp.mpf(nu)
    if z > 0:
        return mp.log1p(-mp.exp(student_cdf(-z, nu)))
    if nu > 1000:
        return left_tail(lambda x: student(x, nu), z, 1 / (1 - z))
    return mp.log(mp.betainc(nu / 2, 0.5, 0, nu / (nu + z * z), regularized=True) / 2)


def contaminated(z, weight, ratio):
    return mp.log((1 - weight) * mp.npdf(z) + weight * mp.npdf(z, 0, ratio))


def power(z, eta):
    order = 1 + 1 / (2 * mp.mpf(eta))
    return -(abs(mp.mpf(z)) ** (2 * eta)) / 2 - order * mp.log(2) - mp.loggamma(order)


def skew_normal(z, alpha):
    return mp.log(2) + normal(z) + mp.log(mp.ncdf(alpha * z))


def skew_t(z, alpha, nu):
    z, nu = mp.mpf(z), mp.mpf(nu)
    return (
        mp.log(2)
        + student(z, nu)
        + student_cdf(alpha * z * mp.sqrt((nu + 1) / (nu + z * z)), nu + 1)
    )


def skew_cdf(z, alpha, nu=None):
    """By the angular integral. Another test checks it against the integral of the density."""
    z = mp.mpf(z)
    if z > 0:
        return mp.log1p(-mp.exp(skew_cdf(-z, -alpha, nu)))

    def log_f(x):
        square = z * z * (1 + x * x)
        return (-square / 2 if nu is None else -nu / 2 * mp.log1p(square / nu)) - mp.log1p(x * x)

    peak = max(alpha, 0)
    steps = [mp.mpf(10) ** k for k in range(-6, 8)]
    points = [peak + sign * step for step in steps for sign in (-1, 1)]
    return log_quad(log_f, [alpha, peak, *(p for p in points if p > alpha), mp.inf]) - mp.log(mp.pi)


def slash(base, z, q):
    z, q = abs(mp.mpf(z)), mp.mpf(q)
    knees = [c / z for c in (0.1, 0.5, 1, 2, 4, 8, 16, 40, 100, 1000) if c < z]
    points = [mp.mpf(10) ** -40, *knees, 0.5, 0.9, 0.99, 1]
    return log_quad(lambda u: mp.log(q) + q * mp.log(u) + base(u * z), points)


def left_tail(log_f, z, scale=1):
    """log ∫ f up to z, on the scale of log distance so that power tails are no trouble."""
    return log_quad(
        lambda s: log_f(z - scale * mp.exp(s)) + s, [-45, -10, -3, 0, 2, 4, 8, 20, 120]
    ) + mp.log(scale)
