"""The camera, the pooler and the decoder against their equations, written plainly."""

import numpy as np
import pytest
import torch

from tests.helpers import assert_same, consolidate
from torchsr.core.population import Population
from torchsr.successor.camera import EventCamera
from torchsr.successor.decoder import Decoder
from torchsr.successor.pooler import PoolerSettings, SpatialPooler

YES = torch.ones(2, dtype=torch.bool)


def patterns(steps):
    """Yield one of twelve patches of 20 pixels, for two agents."""
    for which in np.random.default_rng(0).integers(12, size=steps):
        yield which, (torch.arange(240) // 20 == which).expand(2, -1)


def test_an_event_is_a_pixel_that_brightened_more_than_the_mean():
    camera, frames = EventCamera(30, Population(2)), np.random.default_rng(0).integers(256, size=(4, 2, 5, 6))
    previous = noise = camera.noise.numpy().astype(float)
    for frame, first in zip(frames, (True, False, True, False), strict=True):
        brighter = np.maximum(frame.reshape(2, -1) - (noise if first else previous), 0)
        events = camera(torch.tensor(frame, dtype=torch.uint8), YES & first, YES)
        assert (events.numpy() == (brighter > brighter.mean(1, keepdims=True))).all()
        previous = frame.reshape(2, -1)
    assert not camera(torch.tensor(frame, dtype=torch.uint8), ~YES, YES).any()


def test_the_pooler_follows_equations_10_to_12():
    """At this rate the weights are rescaled several times."""
    pooler = SpatialPooler(PoolerSettings(variables=2, symbols=4, pooler_rate=0.5), 240, Population(2))
    field = pooler.weights[1].T.numpy() > 0
    weights, wins = field / field.sum(1, keepdims=True), np.zeros(8)
    for t, (_, events) in enumerate(patterns(400)):
        boost, winners = 1.25 ** np.tanh(-np.log(4 * (wins + 1) / (t + 4)) / 3), pooler(events)
        overlaps = (boost * (weights @ events[1].numpy())).reshape(2, 4)
        assert overlaps[[0, 1], winners[1]] == pytest.approx(overlaps.max(1), rel=1e-4)
        pooler.learn(events, winners, YES)
        for unit in winners[1].numpy() + np.array([0, 4]):
            matched = field[unit] & events[1].numpy()
            weights[unit] += 0.5 * matched / (matched.sum() + 0.1)
            weights[unit], wins[unit] = weights[unit] / weights[unit].sum(), wins[unit] + 1
    assert (pooler.weights[1] / pooler.total[1]).T.numpy() == pytest.approx(weights, abs=1e-5)


def test_a_newborn_pooler_prunes_its_fields_and_grows_into_a_stable_code():
    settings = PoolerSettings(variables=3, symbols=24, stages=4, stage_steps=150)
    pooler, sizes, codes = SpatialPooler(settings, 240, Population(2)), [], {}
    for time, (which, events) in enumerate(patterns(900), 1):
        winners = pooler(events)
        pooler.learn(events, winners, YES)
        consolidate(pooler, time)
        if time % 150 == 0:
            sizes.append(int((pooler.weights > 0).sum(1).max()))
        if time > 750:
            codes.setdefault(which, set()).add(tuple(winners[0].tolist()))
    assert sizes == [54, 24, 11, 5, 5, 5]  # 120 × (5 / 120) ** (stage / 4)
    assert_same(pooler.weights.sum(1), pooler.total)
    assert not pooler.youth.any() and sum(map(len, codes.values())) == len(set.union(*codes.values())) == 12
    assert not pooler(torch.zeros(2, 240, dtype=torch.bool)).any()


def test_the_decoder_finds_the_least_squares_answer():
    decoder = Decoder(2, 12, 240)
    for which, events in patterns(1500):
        decoder.learn(torch.eye(12)[which].expand(2, -1), events)
    assert_same(decoder(torch.eye(12).expand(2, -1, -1))[1], torch.eye(12).repeat_interleave(20, 1), 0.01)
