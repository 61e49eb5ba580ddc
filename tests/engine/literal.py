"""(3.46) and (3.56), line by line, on dense NumPy arrays. It shares no code with the engine."""

import numpy as np


def run(A, B, L, z, r, x0, v0, script, gamma, mu, relaxation, haugazeau=False, project=None, metric=None):
    """The iterates (x, v*) after each step of ``script``, a list of {block: lag} with the variables numbered first.

    A and B are lists of resolvents (point, step). ``project`` maps a stacked (t*, t) to its projection onto the
    subspace. ``metric`` is the matrix of the inner product in which the half-space is projected onto.
    """
    m, p = len(A), len(B)
    xs, vs = [list(x0)], [list(v0)]
    a, a_star, b, b_star = [None] * m, [None] * m, [None] * p, [None] * p
    cuts = np.cumsum([len(part) for part in (*x0, *v0)])[:-1]
    start = np.concatenate([*x0, *v0])
    metric = np.eye(len(start)) if metric is None else metric
    found = []
    for n, step in enumerate(script):
        x, v = xs[n], vs[n]
        for i in (i for i in range(m) if i in step):
            c = n - step[i]
            l_star = sum(L[k][i].T @ vs[c][k] for k in range(p))
            a[i] = A[i](xs[c][i] + gamma(i, c) * (z[i] - l_star), gamma(i, c))
            a_star[i] = (xs[c][i] - a[i]) / gamma(i, c) - l_star
        for k in (k for k in range(p) if m + k in step):
            d = n - step[m + k]
            image = sum(L[k][i] @ xs[d][i] for i in range(m))
            b[k] = r[k] + B[k](image + mu(k, d) * vs[d][k] - r[k], mu(k, d))
            b_star[k] = vs[d][k] + (image - b[k]) / mu(k, d)
        s_star = [a_star[i] + sum(L[k][i].T @ b_star[k] for k in range(p)) for i in range(m)]
        s = [b[k] - sum(L[k][i] @ a[i] for i in range(m)) for k in range(p)]
        t = np.linalg.solve(metric, np.concatenate([*s_star, *s]))
        t = t if project is None else project(t)
        tau = t @ metric @ t
        now = np.concatenate([*x, *v])
        theta = 0.0
        if tau > 0:
            # On a linear subspace ⟨now | t⟩ = ⟨now | s⟩; the second form also serves one that is shifted.
            excess = now @ np.concatenate([*s_star, *s])
            excess -= sum(a[i] @ a_star[i] for i in range(m)) + sum(b[k] @ b_star[k] for k in range(p))
            theta = relaxation(n) / tau * max(0.0, excess)
        following = half = now - theta * t
        if haugazeau:
            chi = (start - now) @ metric @ (now - half)
            mu_n, nu = (start - now) @ metric @ (start - now), (now - half) @ metric @ (now - half)
            rho = mu_n * nu - chi**2
            if rho <= 0 and chi >= 0:
                following = half
            elif chi * nu >= rho:
                following = start + (1 + chi / nu) * (half - now)
            else:
                following = now + nu / rho * (chi * (start - now) + mu_n * (half - now))
        parts = np.split(following, cuts)
        xs.append(parts[:m])
        vs.append(parts[m:])
        found.append(following)
    return np.array(found)


def projector(constraint, metric):
    """The projection onto the null space of ``constraint`` that is orthogonal in ``metric``."""
    lifted = np.linalg.solve(metric, constraint.T)
    return lambda point, target=0: point - lifted @ np.linalg.solve(constraint @ lifted, constraint @ point - target)


def soft(x, cut):
    return np.sign(x) * np.maximum(np.abs(x) - cut, 0)


def shrink(x, cut, group):
    vectors = x.reshape(-1, group)
    lengths = np.linalg.norm(vectors, axis=1, keepdims=True)
    return (vectors * np.maximum(1 - cut / np.maximum(lengths, 1e-300), 0)).ravel()


def random_script(blocks, count, max_idle, max_lag, seed):
    rng, script, last = np.random.default_rng(seed), [], {}
    for n in range(count):
        chosen = [b for b in blocks if n == 0 or n - last[b] >= max_idle or rng.random() < 0.4] or [blocks[0]]
        script.append({b: int(rng.integers(0, min(n, max_lag) + 1)) for b in chosen})
        last |= dict.fromkeys(chosen, n)
    return script
