"""The equations written the slow, obvious way, in double precision. Nothing here calls the code under test."""

import numpy as np
from scipy.optimize import minimize


def log_density(x, gmm, g, mean=None, variance=None):
    mean = gmm.means[g] if mean is None else mean
    variance = (gmm.variances[g] if variance is None else variance).astype(float)
    return np.log(float(gmm.weights[g])) - 0.5 * (np.log(2 * np.pi * variance) + (x - mean) ** 2 / variance).sum()


def dense(stats, size):
    """Counts (G) and first moments (G, D), with zeros for the Gaussians not seen."""
    count, first = np.zeros(size), np.zeros((size, stats.first.shape[1]))
    count[stats.gaussians], first[stats.gaussians] = stats.count, stats.first
    return count, first


def mled(basis, centre, count, first, ridge, prior=None):
    """The most probable weights for offsets centre + basis w, under N(prior, I / ridge)."""
    size = basis.shape[2]
    left, right = ridge * np.eye(size), np.zeros(size) if prior is None else ridge * prior
    for g in range(len(count)):
        left = left + count[g] * basis[g].T @ basis[g]
        right = right + basis[g].T @ (first[g] - count[g] * centre[g])
    return np.linalg.solve(left, right)


def regression(gmm, means, count, first, prior_count, prior_sets):
    """The offsets (G, D) that the best regression on `means` gives, and the regression. `first` is about those means.

    The prior is `prior_count` frames that say "no change", shared evenly among the sets and within each,
    and scattered by a hundredth of each Gaussian's variance.
    """
    points, dim = np.c_[means, np.ones(len(means))].astype(float), gmm.dim
    rows = []
    for d in range(dim):
        left, right = np.zeros((dim + 1, dim + 1)), np.zeros(dim + 1)
        for g, point in enumerate(points):
            left += count[g] * np.outer(point, point) / gmm.variances[g, d]
            right += first[g, d] * point / np.sqrt(gmm.variances[g, d])
        for members in prior_sets:
            for g in members:
                spread = np.outer(points[g], points[g]) + 0.01 * np.diag([*gmm.variances[g], 0])
                left += prior_count / len(prior_sets) / len(members) * spread / gmm.variances[g, d]
        rows.append(np.linalg.solve(left, right))
    return points @ np.transpose(rows) / np.sqrt(gmm.variances), np.array(rows)


def map_update(count, first, prior, tau):
    return np.array([(f + tau * p) / (n + tau) for n, f, p in zip(count, first, prior, strict=True)])


def transform_objective(transform, clouds, sat_model):
    """Q of a feature transform. A cloud is a count, a mean, a variance, and the Gaussian that it should fit."""
    return _objective(transform, *_columns(clouds), sat_model)


def _columns(clouds):
    return [np.array(column) for column in zip(*clouds, strict=True)]


def _objective(transform, count, mean, variance, g, sat_model):
    a, b = transform[:, :-1], transform[:, -1]
    squares = (mean @ a.T + b - sat_model.means[g]) ** 2 + variance @ (a**2).T
    return count @ (np.linalg.slogdet(a)[1] - 0.5 * (squares / sat_model.variances[g]).sum(axis=1))


def best_transform(clouds, sat_model):
    dim, columns = sat_model.dim, _columns(clouds)
    start = np.eye(dim, dim + 1).ravel()
    found = minimize(lambda w: -_objective(w.reshape(dim, -1), *columns, sat_model) / columns[0].sum(), start)
    return found.x.reshape(dim, -1)


def frame_clouds(utterance, gmm, silence, silence_weight=0.01):
    """Each aligned frame as points, one for each Gaussian of its pdf, weighted by the posteriors under `gmm`."""
    clouds = []
    for x, pdf in zip(utterance.feats.astype(float), utterance.posteriors.label, strict=True):
        members = range(gmm.starts[pdf], gmm.starts[pdf + 1])
        density = np.exp([log_density(x, gmm, g) for g in members])
        weights = density / density.sum() * (silence_weight if pdf in silence else 1)
        clouds += [(weight, x, 0 * x, g) for g, weight in zip(members, weights, strict=True)]
    return clouds


def moments(clouds, gmm, transform=None):
    count, first = np.zeros(gmm.num_gaussians), np.zeros(gmm.means.shape)
    for weight, x, _, g in clouds:
        x = x if transform is None else transform @ np.append(x, 1)
        count[g] += weight
        first[g] += weight * (x - gmm.means[g]) / np.sqrt(gmm.variances[g])
    return count, first


def typical_clouds(world, occupancy, means, prior_count):
    """`prior_count` frames of speech with the training occupancies, from Gaussians with these `means`."""
    gmm = world.gmm
    share = np.array([occupancy[p] * (0.01 if p in world.silence else 1) for p in gmm.pdf_of]) * gmm.weights
    return [(prior_count * s / share.sum(), means[g], gmm.variances[g], g) for g, s in enumerate(share)]
