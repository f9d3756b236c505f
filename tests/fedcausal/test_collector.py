"""A study leaves the caller's collector as it found it."""

import gc

import pytest

import fedcausal
from fedcausal.collector import collecting_less


def test_the_thresholds_come_back_after_nested_use_and_after_an_error():
    before = gc.get_threshold()
    with collecting_less():
        with collecting_less():
            pass
        assert gc.get_threshold()[0] > before[0]
    with pytest.raises(fedcausal.InputError):
        fedcausal.run({}, {})
    assert gc.get_threshold() == before
