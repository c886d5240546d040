"""Models files as people save and type them."""

import pytest
from builders import assert_same, dataset, point_source, run
from gammapy.modeling import models as gm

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
    return dataset(response=True)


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
        ("components: []", "empty"),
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
