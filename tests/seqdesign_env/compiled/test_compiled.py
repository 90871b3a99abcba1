import weakref

import numpy as np
import pytest
import scipy.stats

from seqdesign_env.common.streams import Streams
from seqdesign_env.compiled import lanes
from seqdesign_env.compiled.jit import kernel


@kernel
def applied(logarithm, values, out):
    pack = lanes.vector(1)
    for first in range(0, len(values), lanes.WIDTH):
        lanes.load(pack, values, first, 1)
        pack[0] = lanes.log(pack[0]) if logarithm else lanes.exp(pack[0])
        lanes.store(out, pack, first)


def test_exp_is_accurate_to_the_last_places():
    x = np.concatenate([np.linspace(-700, 700, 20_001), np.linspace(-2, 2, 20_002)])
    out = np.empty_like(x)
    applied(False, x, out)
    assert np.all(np.abs(out - np.exp(x)) <= 2 * np.spacing(np.exp(x)))


def test_log_is_accurate_to_the_last_places_and_at_the_edges():
    x = np.concatenate([np.exp(np.linspace(-744, 709, 20_001)), np.linspace(0.5, 2, 20_002)])
    x = np.concatenate([x, 1 + np.logspace(-16, 0, 99), [0, -1, np.inf, np.nan, 1]])
    out = np.empty_like(x)
    applied(True, x, out)
    assert np.all(np.abs(out[:-5] - np.log(x[:-5])) <= 2 * np.abs(np.spacing(np.log(x[:-5]))))
    assert np.array_equal(out[-5:], [-np.inf, np.nan, np.inf, np.nan, 0], equal_nan=True)


@kernel
def gathered(source, items, out):
    pack = lanes.vector(out.shape[1])
    for first in range(0, len(items), lanes.WIDTH):
        lanes.gather(pack, source, items, first)
        lanes.store(out, pack, first)


@pytest.mark.parametrize("step", [1, 2])
def test_lanes_are_filled_alike_from_arrays_with_and_without_gaps(step):
    source = np.random.default_rng(0).random((26, 21))[::step]
    items, out = np.array([12, 0, 3, 3, 7, 1, 9, 2, 5, 12, 4]), np.empty((11, 19))
    gathered(source, items, out)
    assert np.array_equal(out, source[items, :19])


def test_streams_are_uniform_and_unrelated():
    streams = Streams.of_replicates(0, 0, 500)
    first, second = streams.child(0).uniform(200), streams.child(1).uniform(200)
    assert scipy.stats.kstest(first.ravel(), "uniform").pvalue > 0.001
    for a, b in [(first, second), (first[1:], first[:-1]), (first[:, 1:], first[:, :-1])]:
        assert abs(np.corrcoef(a.ravel(), b.ravel())[0, 1]) < 4 / np.sqrt(a.size)


def test_a_stream_does_not_depend_on_its_batch_or_on_what_was_read():
    whole = Streams.of_replicates(2**70, 0, 9).uniform(10)
    assert np.array_equal(Streams.of_replicates(2**70, 4, 6).uniform(3, start=7), whole[4:6, 7:])


@kernel
def _tail(values):
    return values[1:]


@kernel
def _last(values):
    return values[1:][-1]


def test_a_kernel_keeps_an_argument_alive_just_as_long_as_it_returns_it():
    values = np.arange(3.0)
    alive = weakref.ref(values)
    assert _last(values) == 2
    tail = _tail(values)
    del values
    assert alive() is not None
    assert tail.tolist() == [1, 2]
    del tail
    assert alive() is None
