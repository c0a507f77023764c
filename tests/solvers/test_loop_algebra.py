"""A loop's slopes against differences, and its system against dense algebra."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import linalg

from tfhazards_sm.solvers.differences import differences
from tfhazards_sm.solvers.loop import Layout, Loop, positions
from tfhazards_sm.solvers.loop_prior import LoopPrior
from tfhazards_sm.solvers.loop_system import LoopSystem
from tfhazards_sm.solvers.penalties import smooth_basis
from tfhazards_sm.solvers.sample import Sample
from tfhazards_sm.solvers.scoring import Penalty, Point, Problem, System

M, P, KNOTS = 6, 50, 9
T = positions(P, False)


def some_loop(rank):
    rng = np.random.default_rng(rank)
    shape, lambdas = rng.normal(0, 0.4, (KNOTS, rank)), rng.uniform(1, 9, (2, rank))
    return Loop(9.3, 25.1, 0.2, 15.8, 50.0, rng.normal(0, 0.1, (3, 2)), shape, lambdas, np.ones((1, rank)))


def moved(loop, step):
    of_shape, of_changes, (of_period,) = np.split(step, [loop.shape.size, len(step) - 1])
    return replace(
        loop,
        shape=loop.shape + of_shape.reshape(-1, KNOTS).T,
        changes=loop.changes + of_changes.reshape(3, -1),
        period=loop.period + of_period,
    )


def slopes_by_differences(loop):
    steps = 1e-6 * np.eye(loop.shape.size + loop.changes.size + 1)
    ahead, behind = ([Layout(moved(loop, sign * s), T).curves.ravel() for s in steps] for sign in (1, -1))
    return (np.array(ahead) - behind).T / 2e-6


def test_a_steady_loop_repeats_from_its_first_peak_and_leaves_the_zeros_alone():
    loop = replace(some_loop(1), period=9.0, changes=np.zeros((3, 2)))
    curve = Layout(loop, T).curves[:, 0]
    np.testing.assert_allclose(curve[14:-9], curve[23:])
    assert np.ptp(curve[14:]) > 0.3
    assert not curve[:10].any()
    assert list(Layout(replace(loop, first=-2.0), positions(P, True)).curves[:2, 0] == 0) == [True, False]


@pytest.mark.parametrize("rank", [1, 2])
def test_the_system_is_that_of_all_the_parameters_together(rank):
    rng, loop, (basis, _) = np.random.default_rng(0), some_loop(rank), smooth_basis(M, 4, False)
    sample = Sample(rng.poisson(5, (M, P)).astype(float), rng.uniform(50, 100, (M, P)))
    layout, short = Layout(loop, T), 3 * rank
    alpha, trend = rng.normal(0, 0.5, (3, rank)), rng.normal(0, 0.1, (P, rank))
    point = Point(Problem(sample, basis, rank), np.zeros(0), alpha, trend + layout.curves)
    penalty = Penalty(np.full((3, rank), 2.0), rng.uniform(5, 50, (P - 2, rank)), 1.0, differences(P))
    prior = LoopPrior(loop.lambdas, KNOTS, np.array([3.0, 4.0, 5.0]), 6.0)
    system = LoopSystem(point, penalty, True, layout, prior)

    # The parameters are alpha, the trend and the loop's. The first two rows of blocks give alpha and b.
    by_loop = slopes_by_differences(loop)
    to_surface = np.hstack([np.eye(short + P * rank), np.pad(by_loop, [(short, 0), (0, 0)])])
    layers = point.left[:, None] * point.right
    by_alpha = np.einsum("jkl,ja->jkla", layers, basis).reshape(M * P, -1)
    by_b = np.einsum("jkl,kn->jknl", layers, np.eye(P)).reshape(M * P, -1)
    design = np.hstack([by_alpha, by_b]) / point.hazard.reshape(-1, 1) @ to_surface
    expected = (point.exposure * point.hazard).ravel()
    bends = np.kron(np.diff(np.eye(P), 2, axis=0), np.eye(rank))
    precision = linalg.block_diag(
        (2 + 1 / M) * np.eye(short), bends.T * penalty.duration.ravel() @ bends, prior.precision(loop)
    )
    values = np.r_[alpha.T.ravel(), trend.ravel(), prior.deviation(loop)]
    information, to_b = design.T * expected @ design, to_surface[short:]
    cov = np.linalg.inv(information + precision + to_b.T @ to_b / P)
    score = design.T @ (sample.events.ravel() - expected) - precision @ values - point.b.ravel() @ to_b / P

    assert system.decrement == pytest.approx(score @ cov @ score, rel=1e-6)
    np.testing.assert_allclose(system.short_step, (cov @ score)[:short], atol=1e-6)
    assert system.layer_edf().sum() == pytest.approx(np.trace(cov @ information), rel=1e-3)
    of_trend = cov[short : short + P * rank, short : short + P * rank]
    np.testing.assert_allclose(system.variances[1].ravel(), np.diag(bends @ of_trend @ bends.T), rtol=1e-5)

    to_both = to_surface[:, : short + P * rank]
    given_loop = to_both @ np.linalg.inv(np.linalg.inv(cov)[: len(to_both), : len(to_both)]) @ to_both.T
    root = np.vstack(system.errors)
    np.testing.assert_allclose(given_loop + root @ root.T, to_surface @ cov @ to_surface.T, atol=1e-6)

    held = System(point, replace(penalty, offset=layout.curves))
    own = prior.precision(loop)
    gain = (system.decrement - held.decrement - prior.deviation(loop) @ own @ prior.deviation(loop)) / 2
    volume = np.linalg.slogdet(own @ cov[len(to_both) :, len(to_both) :])[1] / 2
    assert system.evidence() - held.evidence() == pytest.approx(gain + volume, abs=1e-4)


def test_the_update_of_a_lambda_follows_the_slope_of_the_evidence():
    """For a normal likelihood, that slope in log lambda is half of what is learned less what is used."""
    rng, loop = np.random.default_rng(0), some_loop(1)
    size = loop.shape.size + loop.changes.size
    design, data = rng.normal(size=(40, size)), rng.normal(size=40)

    def prior(values):
        return LoopPrior(values[:2, None], KNOTS, values[2:])

    def evidence(values):
        cov = np.eye(40) + design @ np.linalg.solve(prior(values).precision(loop), design.T)
        return -(np.linalg.slogdet(cov)[1] + data @ np.linalg.solve(cov, data)) / 2

    values = np.array([2.0, 7.0, 3.0, 4.0, 5.0])
    cov = np.linalg.inv(design.T @ design + prior(values).precision(loop))
    best = moved(
        replace(loop, shape=0 * loop.shape, changes=0 * loop.changes), np.r_[cov @ design.T @ data, 0]
    )
    learned, used = prior(values).learned_and_used(best, np.linalg.cholesky(cov))
    slopes = [(evidence(values * np.exp(s)) - evidence(values / np.exp(s))) / 2e-5 for s in 1e-5 * np.eye(5)]
    np.testing.assert_allclose((learned - used) / 2, slopes, atol=1e-6)
