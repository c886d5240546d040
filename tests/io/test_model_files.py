"""Models files as people save and type them."""

import pytest
from builders import assert_same, dataset, filled, grid, point_source, run
from damage import damaged
from gammapy.modeling import models as gm

from gammapy_minkowski.exceptions import IgnoredInputWarning
from gammapy_minkowski.io.model_files import read_models

CLEAN = """\
components:
- name: source
  type: SkyModel
  spectral:
    type: PowerLawSpectralModel
    parameters:
    - {name: index, value: 2.0}
    - {name: amplitude, value: 1.0e-09, unit: TeV-1 s-1 cm-2}
    - {name: reference, value: 1.0, unit: TeV}
  spatial:
    type: PointSpatialModel
    frame: icrs
    parameters:
    - {name: lon_0, value: 83.6, unit: deg}
    - {name: lat_0, value: 22.0, unit: deg}
"""


@pytest.fixture(scope="module")
def data():
    data = dataset(response=True, models=[point_source()])
    data.fake(random_state=0)
    data.models = None
    return data


@pytest.fixture(scope="module")
def expected(data):
    return run(data, known_sources=point_source())


@pytest.mark.parametrize(
    "content",
    [
        CLEAN.replace("\n", "\r\n").encode("utf-8-sig"),
        CLEAN.encode("utf-16"),
        f"# Andr\xe9's fit\n\n---\n{CLEAN}---\n".encode("cp1252"),
        CLEAN.replace("\n", " \t\n\n").encode(),
        CLEAN.upper().encode(),
        CLEAN.lower().encode(),
        CLEAN.replace("1.0e-09", "1e-9").encode(),
        CLEAN.replace("-1", "\u22121").encode(),
    ],
)
def test_the_same_map_comes(content, data, expected, tmp_path):
    (tmp_path / "models.yaml").write_bytes(content)
    assert_same(run(data, known_sources=tmp_path / "models.yaml"), expected)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("", "no list 'components'"),
        (f"My models\n{CLEAN}", "not valid YAML.*line"),
        (CLEAN.replace("  type", "\ttype"), "not valid YAML.*line 3"),
        (CLEAN + CLEAN, "line 16 repeats 'components'"),
        (f"{CLEAN}---\n{CLEAN}", "several documents"),
        (CLEAN.replace("name: index", "name: indx"), "'indx'.*index"),
        (CLEAN.replace("spatial:", "spacial:"), "'spacial'.*spatial"),
        (CLEAN.replace("  spatial:", "spatial:"), "indent"),
        (CLEAN.replace("frame:", "fame:"), "'frame'"),
        (CLEAN.replace("PointSpatial", "PointSpacial"), "PointSpatialModel"),
        (CLEAN.replace("83.6", "'83,6'"), "decimals with a point"),
        (CLEAN.replace(", unit: TeV}", "}"), "'reference' has no unit"),
        (CLEAN.replace("unit: TeV}", "unit: m}"), "reference|unit"),
        (CLEAN[: CLEAN.rindex("    - ")], "lacks the parameter 'lat_0'"),
        (CLEAN.replace("  type: SkyModel\n", ""), "'type' is missing"),
    ],
)
def test_unclear_files_are_refused(text, cause, data, tmp_path):
    (tmp_path / "models.yaml").write_text(text)
    with pytest.raises(ValueError, match=rf"models\.yaml.*({cause})"):
        run(data, known_sources=tmp_path / "models.yaml")


def test_the_models_of_an_empty_field_remove_nothing(data, tmp_path):
    gm.Models().write(tmp_path / "models.yaml", write_covariance=False)
    with pytest.warns(IgnoredInputWarning, match="empty"):
        assert_same(run(data, known_sources=tmp_path / "models.yaml"), run(data))


def test_what_gammapy_writes_is_read(tmp_path):
    spectra = [
        gm.LogParabolaSpectralModel(),
        gm.ExpCutoffPowerLawSpectralModel() * gm.PowerLawNormSpectralModel(),
        gm.TemplateSpectralModel(
            [1, 10] * gm.PowerLawSpectralModel.reference.quantity,
            [2, 1] * gm.PowerLawSpectralModel.amplitude.quantity,
        ),
    ]
    shapes = [gm.GaussianSpatialModel(frame="galactic"), gm.ShellSpatialModel(), None]
    models = gm.Models(
        [gm.SkyModel(*pair) for pair in zip(spectra, shapes, strict=True)]
    )
    models[0].temporal_model = gm.ExpDecayTemporalModel()
    models.append(gm.FoVBackgroundModel(dataset_name="first"))
    models.write(tmp_path / "models.yaml", full_output=True)
    read = read_models(tmp_path / "models.yaml")
    assert read.names == models.names
    assert [p.quantity for p in read.parameters] == [
        p.quantity for p in models.parameters
    ]


@pytest.mark.parametrize(
    ("written", "name"),
    [
        ("\u201cCrab\u201d", "Crab"),
        ('"J1713\\u2013397"', "J1713\u2013397"),
        ("023523", "023523"),
        ("007", "007"),
    ],
)
def test_a_name_stays_as_it_is(written, name, tmp_path):
    text = CLEAN.replace("name: source", f"name: {written}")
    (tmp_path / "models.yaml").write_text(text, encoding="utf-8")
    assert read_models(tmp_path / "models.yaml").names == [name]


def test_older_files_with_a_template_and_a_background_norm(tmp_path):
    filled(grid(), 1, "sr-1").write(tmp_path / "template.fits")
    template = "  spatial: {type: TemplateSpatialModel, filename: template.fits}\n"
    norm = "- type: FoVBackgroundModel\n  datasets_names: [7]\n"
    norm += "  parameters: [{name: norm, value: 1.2}]"
    (tmp_path / "models.yaml").write_text(
        CLEAN[: CLEAN.index("  spatial")] + template + norm
    )
    source, background = read_models(tmp_path / "models.yaml")
    assert source.spatial_model.map.data.shape[-2:] == (24, 30)
    assert background.spectral_model.norm.value == 1.2
    assert background.datasets_names == ["7"]


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("components: &a [*a]", "is no model"),
        ("- " * 2000, "not valid YAML"),
        (CLEAN + "  apply_irf: {psf: 'false'}", "true or false"),
    ],
    ids=["circle", "depth", "switch"],
)
def test_endless_or_misleading_yaml_is_refused(text, cause, tmp_path):
    (tmp_path / "models.yaml").write_text(text)
    with pytest.raises(ValueError, match=cause):
        read_models(tmp_path / "models.yaml")


def test_damaged_text_gives_gammapys_answer_or_a_refusal(tmp_path):
    path, compared, refusals = tmp_path / "models.yaml", 0, []
    for text in damaged(CLEAN, 200):
        path.write_text(text, encoding="utf-8")
        try:
            models = read_models(path)
        except ValueError as error:
            refusals.append(str(error))
            continue
        try:
            expected = gm.Models.from_yaml(text)
        except Exception:  # whatever it raises, it has no answer
            continue
        values = [[str(p.quantity) for p in m.parameters] for m in (models, expected)]
        assert values[0] == values[1], text
        compared += 1
    assert all(text.startswith(f"models file {path}: ") for text in refusals)
    assert min(compared, len(refusals)) > 10
