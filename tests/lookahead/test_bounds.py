"""Each bound against the thing that it bounds."""

import itertools

import numpy as np
import pytest
from scipy.linalg import expm

from safemesh.lookahead.bounds.channels import Parameter, channels_of
from safemesh.lookahead.bounds.curve import enclose
from safemesh.lookahead.filters.grantor import share_equally
from safemesh.lookahead.verifier import flow

STIFFNESS = [0.3, 8, 300, 1e4]


def stable_flow(speed, seed):
    rng = np.random.default_rng(seed)
    M = np.diag([-1.0, -1.0, -speed]) + np.triu(rng.normal(size=(3, 3)), 1) * [1, 3, speed]
    M[1, 0] = -M[0, 1]
    return M, rng.normal(size=(3, 2))


@pytest.mark.parametrize("speed", STIFFNESS)
def test_the_chords_hold_the_curve_with_few_pieces(speed):
    M, X = stable_flow(speed, 0)
    curve = enclose(M, X, 0.7, lambda gap: gap.max() / 1e-3)
    assert len(curve.gaps) < 150 and curve.times[-1] == pytest.approx(0.7)
    for j, share in itertools.product(range(len(curve.gaps)), (0.2, 0.5)):
        chord = (1 - share) * curve.points[j] + share * curve.points[j + 1]
        true = expm(M * np.interp(j + share, range(len(curve.times)), curve.times)) @ X
        assert (np.abs(true - chord) <= curve.gaps[j] + 1e-9).all()


@pytest.mark.parametrize("speed", STIFFNESS)
def test_the_verifiers_pieces_hold_the_curve(speed):
    M, X = stable_flow(speed, 1)
    pieces = flow.pieces(M, flow.exactly(X), 0.7, lambda gap: gap.max() <= 1e-3)
    assert sum(piece.length for piece in pieces) == pytest.approx(0.7)
    assert pieces[-1].last.radius.max() < 1e-7
    for piece, share in itertools.product(pieces, (0.2, 0.5)):
        chord = (1 - share) * piece.first.middle + share * piece.last.middle
        true = expm(M * (piece.begin + share * piece.length)) @ X
        assert (np.abs(true - chord) <= piece.gap + 1e-12).all()


@pytest.mark.parametrize("seed", range(20))
def test_channels_reach_as_far_as_the_parameters_in_every_direction(seed):
    rng = np.random.default_rng(seed)
    along = rng.normal(size=(4, 1))
    effects = [along * rng.normal(size=5) for _ in range(rng.integers(7))]
    effects += [rng.normal(size=(4, 5)) * (rng.random((4, 5)) < 0.3) for _ in range(2)]
    channels = channels_of([Parameter(effect) for effect in effects])
    for c, v in zip(rng.normal(size=(30, 4)), rng.normal(size=(30, 5)), strict=True):
        most = sum(abs(c @ effect @ v) for effect in effects)
        assert sum(abs(c @ L) * np.abs(R @ v).max() for L, R in channels) >= most * (1 - 1e-9)


def test_a_spring_and_its_damper_make_one_channel():
    apart = np.array([[1.0], [-1.0]])
    ((L, R),) = channels_of([Parameter(apart * [2, 0]), Parameter(apart * [0, 1])])
    assert L.tolist() == [1, -1] and R.tolist() == [[2, 1], [2, -1]]


def test_slack_is_shared_equally_and_what_one_leaves_goes_to_the_rest():
    demands = np.array([[0.0, 1, 10, 100], [1, 1, 1, 1], [0, 0, 0, 5]])
    given = share_equally(np.array([9.0, 8, 0]), demands) * demands
    np.testing.assert_allclose(given, [[0, 1, 4, 4], [1, 1, 1, 1], [0, 0, 0, 0]])
