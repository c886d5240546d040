import naive
import numpy as np
import pytest
from local_ray import local_cluster
from numpy.testing import assert_allclose, assert_array_equal

from gammapy_minkowski import DensityOfStates
from gammapy_minkowski.dos import closed_forms
from gammapy_minkowski.dos.sampling import few_pixels, flips, run
from gammapy_minkowski.dos.sampling.base import Settings
from gammapy_minkowski.dos.sampling.lattice import KINDS, make_lattice
from gammapy_minkowski.dos.sampling.paper import PaperSampler
from gammapy_minkowski.dos.sampling.transition_matrix import TransitionMatrixSampler


def unframed(image, window):
    return image.reshape(window + 2, -1)[1:-1, 1:-1] > 0


def shape_of(lattice, area, cell):
    row = lattice.columns(area, np.array([cell]), None, None)
    return area, row["perimeter"][0], row["euler"][0]


def compare(table):
    """Return the sampled entries' true errors, and those over their error bars."""
    exact = DensityOfStates.bundled(table.window)
    for name in ("area", "perimeter", "euler"):
        assert_array_equal(getattr(table, name), getattr(exact, name))
    errors = table.n_microstates / exact.n_microstates - 1
    is_sampled = table.relative_error > 0
    assert not errors[~is_sampled].any()
    return errors[is_sampled], errors[is_sampled] / table.relative_error[is_sampled]


def medians(table):
    areas = range(table.window**2 + 1)
    return np.array([np.median(table.relative_error[table.area == a]) for a in areas])


@pytest.mark.kernel
@pytest.mark.parametrize("window", [2, 5, 20])
def test_the_cell_of_an_image_is_its_macrostate(window):
    lattice, rng = make_lattice(window), np.random.default_rng(window)
    for area in [0, window**2, *rng.integers(window**2, size=20)]:
        image = lattice.random_image(area, rng)
        expected = tuple(naive.functionals(unframed(image, window)))
        assert shape_of(lattice, area, lattice.cell(image)) == expected


@pytest.mark.kernel
def test_the_walk_tallies_every_possible_flip():
    sampler = TransitionMatrixSampler(Settings(5, "", 0.1, 3, 0), 12)
    for _ in range(3):
        sampler.step()
    # Two flips a run visit one image of each area, and the first is known.
    image = unframed(sampler.state["images"][0], 5).copy()
    sampler.state["tallies"][:] = 0
    sampler._walk(1)
    cells, tallies = sampler.state["cells"], sampler.state["tallies"][0]
    (state,) = np.flatnonzero(
        tallies[: len(cells), -1] * (cells < sampler.lattice.n_cells)
    )
    before = tuple(naive.functionals(image))
    assert shape_of(sampler.lattice, 12, cells[state]) == before
    expected = np.zeros(flips.N_KINDS)
    for pixel in np.argwhere(~image):
        flipped = image.copy()
        flipped[tuple(pixel)] = True
        _, perimeter, euler = np.subtract(naive.functionals(flipped), before)
        expected[KINDS.tolist().index([2 - perimeter // 2, euler])] += 1
    assert_allclose(tallies[state, :-1] / tallies[state, -1], expected)


@pytest.mark.kernel
def test_jumps_keep_track_of_the_macrostate():
    sampler = PaperSampler(Settings(5, "", 0.1, 3, 0), 12)
    for n_jumps in range(1, 40):
        sampler.state["visits"][:] = 0
        sampler.walk(n_jumps, 1.0)
        shape = tuple(naive.functionals(unframed(sampler.state["image"], 5)))
        visited = np.flatnonzero(sampler.state["visits"])
        assert shape in [shape_of(sampler.lattice, 12, cell) for cell in visited]


@pytest.mark.parametrize("window", [2, 3, 12])
def test_few_pixels_are_counted_exactly(window):
    exact = DensityOfStates.bundled(window)
    for area in (0, 1, 2, 3, window**2 - 3, window**2 - 1, window**2):
        rows, own = few_pixels.count_area(window, area), exact.area == area
        order = np.lexsort([rows["euler"], rows["perimeter"]])
        for name in ("perimeter", "euler", "n_microstates"):
            assert_allclose(rows[name][order], getattr(exact, name)[own], rtol=1e-12)


def test_7x7_has_every_macrostate_and_honest_errors():
    table = DensityOfStates.wang_landau(7, precision=0.02)
    assert table.method == "wang-landau"
    assert medians(table).max() <= 0.02
    errors, scores = compare(table)
    assert np.median(abs(errors)) < 0.02
    # Eight runs give Student's t with a width of 1.18; areas are the independent units.
    assert 1 / 1.5 < scores.std() < 1.5
    assert abs(scores.mean()) < 0.4


@pytest.mark.slow
def test_8x8_at_one_percent():
    table = DensityOfStates.wang_landau(8)
    assert medians(table).max() <= 0.01
    assert 1 / 1.5 < compare(table)[1].std() < 1.5


def test_the_papers_schedule_adds_runs_until_the_precision_is_reached():
    settings = {"window": 3, "schedule": "paper", "n_runs": 3}
    loose = DensityOfStates.wang_landau(**settings, precision=0.5)
    precision = 0.6 * medians(loose).max()
    tight = DensityOfStates.wang_landau(**settings, precision=precision)
    assert medians(tight).max() <= precision
    errors, scores = compare(tight)
    assert abs(errors).max() < 0.03  # a run's error saturates near 1%
    assert 0.5 < scores.std() < 2  # only about 20 macrostates


def test_an_area_past_the_exact_tables_has_the_closed_form_means():
    sampler = TransitionMatrixSampler(Settings(20, "", 0.02, 8, 0), 384)
    while (areas := sampler.step()) is None:
        pass
    for area, rows in enumerate(areas, start=384):
        shares = rows["n_microstates"] / closed_forms.binomials(20)[area]
        for name in ("perimeter", "euler"):
            offsets = rows[name] - getattr(closed_forms, f"mean_{name}")(20)[area]
            # The error of the mean if the macrostates' errors all pulled one way.
            bound = shares @ abs(offsets * rows["relative_error"])
            assert abs(shares @ offsets) < 3 * bound < 0.2


def test_threads_and_turns_change_no_number(sampled, short_turns):
    table = DensityOfStates.wang_landau(np.int64(4), precision=0.05, n_jobs=3)
    assert table.fingerprint == sampled.fingerprint


def test_ray_changes_no_number(sampled, monkeypatch, tmp_path):
    monkeypatch.setitem(run.SECONDS_A_TURN, "ray", 0.01)  # so that states travel
    with local_cluster() as ray:
        table = DensityOfStates.wang_landau(
            4, precision=0.05, parallel_backend="ray", checkpoint=tmp_path
        )
        assert [node["NodeManagerAddress"] for node in ray.nodes()] == ["127.0.0.1"]
    assert table.fingerprint == sampled.fingerprint
    assert (tmp_path / "area-8.npz").exists()


@pytest.mark.parametrize(
    "random_state",
    [
        2**64 - 1,
        None,
        "random-seed",
        np.random.default_rng(1),
        np.random.RandomState(1),
    ],
)
def test_the_recorded_settings_repeat_the_table(random_state):
    table = DensityOfStates.wang_landau(3, precision=0.1, random_state=random_state)
    assert DensityOfStates.wang_landau(3, **table.meta).fingerprint == table.fingerprint
    other = DensityOfStates.wang_landau(3, precision=0.1)
    assert other.fingerprint != table.fingerprint


def test_progress_is_shown_on_request(capsys):
    DensityOfStates.wang_landau(3)
    assert not capsys.readouterr().err
    DensityOfStates.wang_landau(3, progress=True)
    assert "10/10" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("name", "value"),
    [
        ("window", 1),
        ("window", 21),
        ("window", 8.0),
        ("precision", 0),
        ("precision", 5),
        ("precision", float("nan")),
        ("precision", "1%"),
        ("n_runs", 1),
        ("n_runs", 10**9),
        ("random_state", -1),
        ("schedule", "1/t"),
        ("n_jobs", 0),
        ("parallel_backend", "dask"),
    ],
)
def test_bad_settings_are_refused_before_any_file_is_made(name, value, tmp_path):
    with pytest.raises((TypeError, ValueError), match=name):
        DensityOfStates.wang_landau(**{"window": 20, name: value}, checkpoint=tmp_path)
    assert not list(tmp_path.iterdir())
