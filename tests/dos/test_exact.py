import functools
import math
from collections import Counter

import naive
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from gammapy_minkowski import DensityOfStates
from gammapy_minkowski.dos import closed_forms, minkmaps
from gammapy_minkowski.dos.exact import count
from gammapy_minkowski.dos.table import bundled_windows


@functools.cache
def brute_force(window):
    """Count the pixels, edges and corners of every image, which is one integer."""
    width, tally = window + 1, np.zeros(2**21, dtype=np.int64)
    rows = range(2**window)
    upper = np.zeros(1, dtype=np.uint64)
    for _ in range(window - 1):
        upper = ((upper[:, None] << width) | np.array(rows, dtype=np.uint64)).ravel()
    for last_row in rows:
        images = upper << width | last_row
        wider = images | images << 1
        area, corners, edges, other_edges = (
            np.bitwise_count(bits).astype(np.int64)
            for bits in (
                images,
                wider | wider << width,
                wider,
                images | images << width,
            )
        )
        edges += other_edges
        perimeter, euler = 2 * edges - 4 * area, corners - edges + area
        keys = area << 14 | perimeter << 7 | euler + 64
        tally += np.bincount(keys, minlength=len(tally))
    return {
        (key >> 14, key >> 7 & 127, (key & 127) - 64): int(tally[key])
        for key in np.flatnonzero(tally).tolist()
    }


def as_dict(table):
    states = zip(table.area, table.perimeter, table.euler, strict=True)
    return dict(zip(states, table.n_microstates, strict=True))


def test_brute_force_agrees_with_labelled_clusters_and_holes():
    images = (np.arange(512)[:, None] >> np.arange(9) & 1).reshape(-1, 3, 3) > 0
    assert Counter(tuple(naive.functionals(im)) for im in images) == brute_force(3)


@pytest.mark.parametrize("window", [2, 3, 4, 5])
def test_count_and_bundled_table_equal_brute_force(window):
    assert as_dict(DensityOfStates.exact(window)) == brute_force(window)
    assert as_dict(DensityOfStates.bundled(window)) == brute_force(window)


@pytest.mark.parametrize(("window", "n_jobs"), [(6, 1), (7, 2)])
def test_the_count_remakes_bundled_tables(window, n_jobs):
    table = DensityOfStates.exact(window, n_jobs=n_jobs)
    assert table.fingerprint == DensityOfStates.bundled(window).fingerprint


@pytest.mark.parametrize("window", [6, 7])
def test_passes_change_nothing(window, monkeypatch):
    sweeps, sweep = [], count._sweep
    monkeypatch.setattr(count, "BYTES_A_PASS", 8e4)
    monkeypatch.setattr(count, "_sweep", lambda *args: sweeps.append(1) or sweep(*args))
    table = DensityOfStates.exact(window)
    assert table.fingerprint == DensityOfStates.bundled(window).fingerprint
    assert len(sweeps) > 2


def test_every_window_of_the_paper_is_bundled():
    assert bundled_windows() == list(range(2, 16))


@pytest.mark.parametrize("window", bundled_windows())
def test_bundled_tables_meet_the_closed_forms(window):
    table, size = DensityOfStates.bundled(window), window**2
    assert (table.window, table.method) == (window, "exact")
    assert not table.relative_error.any()
    sums = np.bincount(table.area, table.n_microstates)
    assert_allclose(sums, [float(math.comb(size, a)) for a in range(size + 1)], 1e-10)
    for column, expected in (
        (table.perimeter, closed_forms.mean_perimeter(window)),
        (table.euler, closed_forms.mean_euler(window)),
    ):
        means = np.bincount(table.area, table.n_microstates * column) / sums
        assert_allclose(means, expected, rtol=0, atol=1e-10)


def test_6x6_equals_the_authors_table(minkmaps_folder):
    theirs = DensityOfStates.read_minkmaps(minkmaps_folder / "structure_6x6")
    assert theirs.fingerprint == DensityOfStates.bundled(6).fingerprint


def test_9x9_is_near_the_authors_table(minkmaps_folder):
    theirs = DensityOfStates.read_minkmaps(minkmaps_folder / "structure_9x9")
    ours = DensityOfStates.bundled(9)
    assert list(as_dict(theirs)) == list(as_dict(ours))
    assert np.median(abs(theirs.n_microstates / ours.n_microstates - 1)) < 0.002


@pytest.mark.parametrize("area", [6, 32, 100, 170])
def test_15x15_is_near_the_authors_areas(minkmaps_folder, area):
    (path,) = (minkmaps_folder / "structure_15x15").glob(f"*_A_{area}_*")
    theirs = minkmaps.read_area(path, 15, area)
    order = np.lexsort([theirs["euler"], theirs["perimeter"]])
    ours = DensityOfStates.bundled(15)
    own = ours.area == area
    assert_array_equal(theirs["perimeter"][order], ours.perimeter[own])
    assert_array_equal(theirs["euler"][order], ours.euler[own])
    ratios = theirs["n_microstates"][order] / ours.n_microstates[own]
    assert np.median(abs(ratios - 1)) < 0.002


@pytest.mark.parametrize("window", [1, 16, 4.0, "4", True])
def test_bad_windows_are_refused(window):
    with pytest.raises((TypeError, ValueError), match="from 2 to 15"):
        DensityOfStates.exact(window)


def test_a_window_without_a_table_names_the_command():
    with pytest.raises(ValueError, match="gammapy-minkowski dos --window 17"):
        DensityOfStates.bundled(17)
