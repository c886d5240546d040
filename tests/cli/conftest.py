"""Input files for the commands, in the folder ``$IN``."""

import pytest
from builders import dataset, on_off, point_source


@pytest.fixture(scope="session")
def data():
    data = dataset(response=True, models=[point_source()])
    data.fake(0)
    data.models = None
    return data


@pytest.fixture(scope="session")
def folder(data, tmp_path_factory):
    folder = tmp_path_factory.mktemp("inputs")
    data.write(folder / "dataset.fits.gz")
    for name in ("counts", "background", "exposure"):
        getattr(data, name).write(folder / f"{name}.fits")
    dataset(response=True, seed=5, name="quiet").write(folder / "quiet.fits")
    on_off(0.05).write(folder / "ring.fits")
    (folder / "source.reg").write_text("icrs\ncircle(83.6,22,0.3)")
    (folder / "notes.txt").write_text("some notes")
    for name in ("dataset.fits.gz", "counts.fits"):
        content = (folder / name).read_bytes()
        (folder / f"short-{name}").write_bytes(content[: len(content) // 2])
    return folder


@pytest.fixture
def in_folder(folder, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("IN", str(folder))
