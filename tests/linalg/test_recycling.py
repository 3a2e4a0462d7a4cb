"""Large arrays that share their memory over time."""

import weakref

import numpy as np
import pytest

from netreg.linalg.runtime import _recycling
from netreg.linalg.runtime._recycling import empty, recycling, zeros


@pytest.fixture(autouse=True)
def all_are_large(monkeypatch):
    monkeypatch.setattr(_recycling, "_LARGE", 1)


def test_memory_is_lent_again_only_when_no_view_of_it_is_left():
    with recycling:
        first = empty(100)
        first.fill(7)
        address, view = first.ctypes.data, first[10:].reshape(9, 10).T
        del first
        second = zeros(100)
        assert (view == 7).all() and not np.shares_memory(view, second)
        del view
        third = zeros(90)
        assert third.ctypes.data == address and third.shape == (90,) and not third.any()


def test_idle_memory_makes_way_for_other_sizes_and_is_not_held_afterwards():
    with recycling:
        small = weakref.ref(empty(100).base.obj)
        assert small() is not None
        large = weakref.ref(empty(1000).base.obj)
        assert small() is None and large() is not None
        outliving = zeros(10, np.int32)
    assert not outliving.any()
    own = weakref.ref(outliving.base.obj)
    del outliving
    assert large() is None and own() is None
