"""A search that pauses, to show its progress and to hear Ctrl-C."""

from unittest import mock

import numpy as np
import pytest

import trajrob_jax as tr
from trajrob_jax._analysis import waiting

from ..support import assert_promise, feedback_bound, scalar


def search():
    return tr.worst_case(scalar(Cv=1.0), tr.NormBounded(0.5), rtol=1e-6)


@pytest.fixture
def bar():
    """The progress bar of a search that pauses after each evaluation."""
    with (
        mock.patch.object(waiting, "BETWEEN_PAUSES", np.array(1e-30)),
        mock.patch.object(waiting, "progress_bar") as opened,
    ):
        yield opened.return_value.__enter__.return_value


def test_pauses_change_nothing(bar):
    with mock.patch.object(waiting, "BETWEEN_PAUSES", waiting.ENDLESS):
        whole = search()
    assert not bar.update.called
    paused = search()
    assert_promise(paused, feedback_bound(0.5), rtol=1e-6)
    assert paused.bound == whole.bound and paused.stats == whole.stats
    assert bar.update.call_count == whole.stats["num_evaluations"] - 1


def test_ctrl_c_returns_the_best_bound_so_far(bar):
    def interrupt_at_a_bound(bound, **_):
        if np.isfinite(float(bound)):
            raise KeyboardInterrupt

    bar.set_postfix.side_effect = interrupt_at_a_bound
    found = search()
    assert found.result == tr.RESULTS.max_steps_reached
    assert 1.0001 * feedback_bound(0.5) < found.bound < np.inf
    # A tube is many searches, and has no best bound so far.
    with (
        pytest.raises(KeyboardInterrupt),
        mock.patch("trajrob_jax._analysis.tube.applies_to", return_value=False),
    ):
        tr.tube(scalar(Cv=1.0), tr.NormBounded(0.5), [2.0])
