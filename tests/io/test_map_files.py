"""Images, cubes and lists of datasets, as other tools write them."""

import bz2
from pathlib import Path

import astropy.units as u
import numpy as np
import pytest
from astropy.io import fits
from builders import ENERGY, ENERGY_TRUE, dataset, filled, grid, on_off, poisson, summed
from damage import damaged
from gammapy.datasets import Datasets, MapDataset
from gammapy.maps import HpxGeom, LabelMapAxis, Map
from numpy.testing import assert_allclose, assert_array_equal

from gammapy_minkowski.cli.from_files import read_inputs
from gammapy_minkowski.exceptions import IgnoredInputWarning
from gammapy_minkowski.geometry import alignment
from gammapy_minkowski.io.dataset_files import read_datasets
from gammapy_minkowski.io.images import write_map
from gammapy_minkowski.io.map_files import read_data, read_map

GEOM = grid()
IMAGE, CUBE = poisson(GEOM, 6).data, poisson(grid([ENERGY]), 2).data
EDGES = np.array([1e6, 2e6, 4e6, 8e6])


@pytest.fixture(autouse=True)
def _in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def image(data, name=None, **cards):
    header = GEOM.wcs.to_header()
    header.update(cards)
    for key in [key for key, value in cards.items() if value is None]:
        del header[key]
    return fits.ImageHDU(data, header, name=name)


def table(name, unit, **columns):
    columns = [fits.Column(key, "D", unit, array=data) for key, data in columns.items()]
    return fits.BinTableHDU.from_columns(columns, name=name)


def write(name, first, *others):
    fits.HDUList([fits.PrimaryHDU(first.data, first.header), *others]).writeto(name)
    return Path(name)


def field_of(*names, **options):
    data, arguments, _ = read_inputs([Path(name) for name in names], options)
    return summed(data, **arguments)


def test_images_in_extensions():
    others = (
        image(IMAGE, "On"),
        image(0 * IMAGE + 6, "BKG"),
        image(IMAGE.clip(0, 1), "USE"),
    )
    write("a.fits", fits.ImageHDU(), *others)
    for choice in ("ON", "on", "1", " On, 1"):
        field = field_of(
            f"a.fits[{choice}]", background=Path("a.fits[2]"), mask="a.fits[USE]"
        )
        assert_array_equal(field.counts, IMAGE)
        assert_array_equal(field.background, 6 * (IMAGE > 0))
    for name in ("a.fits", "a.fits[OFF]", "a.fits[4]"):
        with pytest.raises(ValueError, match=r"\[1\] ON, \[2\] BKG, \[3\] USE"):
            field_of(name)
    with pytest.raises(ValueError, match="holds no image"):
        field_of("a.fits[0]")
    assert_array_equal(read_map(write("b[1]", image(IMAGE))).data, IMAGE)


@pytest.mark.parametrize(
    ("data", "cards"),
    [
        (IMAGE[None], {}),
        (IMAGE[None, None], {"WCSAXES": 4, "CTYPE3": "FREQ", "CTYPE4": "STOKES"}),
        (IMAGE, {"CUNIT1": "degree", "CUNIT2": "DEGREES"}),
        (IMAGE, {"BUNIT": "Counts/pixel"}),
        (IMAGE, {"CDELT1": None, "CDELT2": None, "CD1_1": -0.05, "CD2_2": 0.05}),
    ],
)
def test_headers_of_other_tools(data, cards):
    counts = read_map(write("a.fits", image(data, **cards)))
    assert alignment.same_grid(counts.geom, GEOM)
    assert_allclose(counts.geom.pixel_scales.deg, 0.05)
    assert_array_equal(summed(counts).counts, IMAGE)


def test_the_primary_image_is_taken_and_the_others_are_listed():
    for name, label in (("a.fits", None), ("b.fits", "COUNTS")):
        write(name, image(IMAGE, label), image(0 * IMAGE, "EXPOSURE"))
        with pytest.warns(IgnoredInputWarning, match=r"primary.*\[1\] EXPOSURE"):
            assert_array_equal(read_data(Path(name)).data, IMAGE)


def test_labels_stay_with_their_planes():
    labels = LabelMapAxis(["run-9", "run-10", "a"], name="dataset")
    counts = poisson(grid([ENERGY, labels]), 2)
    counts.write("map.fits")
    MapDataset(counts=counts, background=counts + 1).write("dataset.fits")
    whole = read_data(Path("dataset.fits"))
    for found in (read_map(Path("map.fits")), whole.counts, whole.background - 1):
        assert list(found.geom.axes["dataset"].center) == list(labels.center)
        assert_array_equal(found.data, counts.data)


def test_a_distortion_is_written():
    cards = {"CTYPE1": "RA---TAN-SIP", "CTYPE2": "DEC--TAN-SIP", "A_2_0": 2e-3}
    first = read_map(write("a.fits", image(IMAGE, A_ORDER=2, B_ORDER=2, **cards)))
    write_map(first, "b.fits")
    corners = [
        geom.wcs.pixel_to_world(0, 0)
        for geom in (GEOM, first.geom, read_map(Path("b.fits")).geom)
    ]
    assert corners[1].separation(corners[0]).deg > 0.01
    assert corners[1].separation(corners[2]).deg < 1e-9


@pytest.mark.parametrize(
    ("low", "high"),
    [([1, 2, 5], [2, 4, 8]), ([1, 2, 3], [2, 4, 8]), ([4, 2, 1], [8, 4, 2])],
)
def test_bins_that_do_not_follow_each_other_are_refused(low, high):
    write("a.fits", image(CUBE), table("EBOUNDS", "TeV", E_MIN=low, E_MAX=high))
    with pytest.raises(ValueError, match="have a gap, overlap or do not rise"):
        read_map(Path("a.fits"))


def test_a_rate_is_not_taken_for_counts():
    write("a.fits", image(IMAGE, BUNIT="counts/sec"))
    with pytest.raises(ValueError, match="must be in counts"):
        field_of("a.fits")


def test_bzip2():
    packed = bz2.compress(write("a.fits", image(IMAGE)).read_bytes())
    Path("a.fits.bz2").write_bytes(packed)
    assert_array_equal(field_of("a.fits.bz2").counts, IMAGE)
    Path("a.fits.bz2").write_bytes(packed[:-9])
    with pytest.raises(ValueError, match="cannot read"):
        field_of("a.fits.bz2")


@pytest.mark.parametrize(
    "bands",
    [
        table("EBOUNDS", "keV", E_MIN=EDGES[:-1] * 1e3, E_MAX=EDGES[1:] * 1e3),
        table("ENERGIES", "TeV", Energy=EDGES / 1e6),
        table("ENERGIES", None, Energy=EDGES[:-1] * np.sqrt(2)),
        table("ENERGIES", None, ENERGY=EDGES[:-1] * np.sqrt(2), E_MIN=EDGES[:-1]),
    ],
)
def test_cubes_of_ctools_and_fermi(bands):
    weights = np.ones(CUBE.shape)
    weights[:, 0] = 0
    write("ctbin.fits", image(CUBE, "COUNTS"), image(weights, "WEIGHTS"), bands)
    write("model.fits", image(0 * CUBE + 2), bands, table("GTI", "s", START=[0.0]))
    field = field_of("ctbin.fits", background=Path("model.fits"))
    assert_array_equal(field.counts[0], (CUBE * weights).sum(axis=0))
    assert_array_equal(field.background[0], 6 * weights[0])
    assert_allclose(field.geom.axes["energy"].edges.to_value("TeV"), [1, 8])


def test_a_cube_without_energies_is_refused():
    with pytest.raises(ValueError, match="EBOUNDS or ENERGIES"):
        read_map(write("a.fits", image(CUBE)))


def test_a_cube_with_a_summed_model_names_what_works():
    poisson(grid([ENERGY]), 2).write("cube.fits")
    options = {"background": write("model.fits", image(0 * IMAGE + 6))}
    with pytest.raises(
        ValueError, match=r"sum_over_axes\(\['energy'\]\).*--sum-energy"
    ):
        field_of("cube.fits", **options)
    field = field_of("cube.fits", sum_energy=True, **options)
    assert_array_equal(field.counts[0], CUBE.sum(axis=0))
    assert_allclose(field.background, 6)


def test_an_exposure_cube_without_a_unit():
    slope = np.linspace(1, 2, 30) + 0 * CUBE
    path = write(
        "exposure.fits",
        image(1e11 * slope),
        table("ENERGIES", None, Energy=EDGES[:3] * 1.5),
    )
    for exposure in (read_map(path, exposure=True), Map.read(path)):
        background = summed(filled(GEOM, IMAGE), exposure=exposure).background
        assert_allclose(background / background[0, 0], slope[0], rtol=1e-3)
    with pytest.raises(ValueError, match="exposure must be in"):
        summed(filled(GEOM, IMAGE), exposure=Map.read(path) * 1e-20)


@pytest.mark.parametrize("options", [{"nest": False}, {"region": "DISK(184.5,-5.8,8)"}])
def test_a_healpix_exposure(options):
    pytest.importorskip("healpy")
    sky = HpxGeom.create(nside=64, frame="galactic", axes=[ENERGY_TRUE], **options)
    values = (sky.get_coord().skycoord.icrs.dec.deg - 15).clip(0)
    Map.from_geom(sky, data=values, unit=u.cm**2 * u.s).write("exposure.fits")
    poisson(grid([ENERGY]), 2).write("cube.fits")
    background = field_of("cube.fits", exposure=Path("exposure.fits")).background[0]
    ratio = background / (GEOM.get_coord().lat.value - 15)
    assert_allclose(ratio, ratio.mean(), rtol=2e-3)


LIST = """\
datasets:
- {name: "007", type: MapDataset, filename: a.fits}
- name: ring
  type: MapDatasetOnOff
  filename: b.fits
"""


@pytest.fixture
def parts():
    parts = dataset(name="same", seed=7), on_off(0.001).copy(name="same")
    for part, name in zip(parts, ("a.fits", "b.fits"), strict=True):
        part.write(name)
    return parts


def test_several_datasets_in_files_or_in_a_list(parts):
    Path("runs").mkdir()
    Path("runs/list.yaml").write_text(
        LIST.replace("filename: ", "filename: ../").replace('"', "")
    )
    expected = summed(list(parts))
    for names in (["a.fits", "b.fits"], ["runs/list.yaml"]):
        assert_array_equal(field_of(*names).counts, expected.counts)
        assert_allclose(field_of(*names).background, expected.background, rtol=1e-6)
    for names, labels in (
        (["a.fits", "b.fits"], ["same", "b.fits"]),
        (["runs/list.yaml"], ["007", "ring"]),
    ):
        assert list(field_of(*names, stack=False).geom.axes["dataset"].center) == labels
    with pytest.raises(ValueError, match="listed twice"):
        field_of("a.fits", "runs/../a.fits")


@pytest.mark.usefixtures("parts")
@pytest.mark.parametrize(
    ("text", "cause"),
    [
        (LIST.replace("b.fits", "a.fits"), "a.fits' twice"),
        (LIST.replace("ring", "'007'"), "'007' twice"),
        (LIST.replace("b.fits", "c.fits"), "No such file.*c.fits"),
        (LIST.replace("MapDatasetOnOff", "SpectrumDatasetOnOff"), "is a Spectrum"),
        (LIST.replace("  filename", "  file"), "no 'filename'"),
        (LIST + LIST, "repeats 'datasets'"),
        ("components: [1]", "no list 'datasets'"),
    ],
)
def test_unclear_lists_are_refused(text, cause):
    Path("list.yaml").write_text(text)
    with pytest.raises(ValueError, match=rf"list\.yaml.*{cause}"):
        field_of("list.yaml")


@pytest.mark.usefixtures("parts")
def test_a_damaged_list_gives_gammapys_answer_or_a_refusal():
    path, compared, refusals = Path("list.yaml"), 0, []
    for text in damaged(LIST, 80):
        path.write_text(text, encoding="utf-8")
        try:
            datasets = read_datasets(path)
        except ValueError as error:
            refusals.append(str(error))
            continue
        expected = Datasets.read(path, lazy=False, checksum=False)
        assert [d.name for d in datasets] == expected.names, text
        for own, other in zip(datasets, expected, strict=True):
            assert_array_equal(own.counts.data, other.counts.data)
        compared += 1
    assert all(text.startswith("datasets file list.yaml: ") for text in refusals)
    assert min(compared, len(refusals)) > 4


def test_weights_in_a_file_are_not_taken_for_true():
    hdus = dataset().to_hdulist()
    hdus += filled(grid([ENERGY]), 0.3).to_hdulist(hdu="mask_fit")[1:]
    hdus.writeto("a.fits")
    with pytest.warns(IgnoredInputWarning, match="mask_fit.*weights"):
        field_of("a.fits")
    with pytest.raises(ValueError, match="not weights"):
        field_of("a.fits[COUNTS]", mask="a.fits[MASK_FIT]")
