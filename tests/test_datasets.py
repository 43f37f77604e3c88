import numpy as np
import pytest
from reference import assert_close, assert_same
from scipy.io import savemat

from tnkalman.datasets import load_cascaded_tanks, simulate_tanks

PUBLISHED = '"uEst","uVal","yEst","yVal","Ts",\n3.25,0.97,5.205,4.97,4,\n3.2,1,5.21,-0.5,,\n'
EXPECTED = [[3.25, 3.2], [5.205, 5.21], [0.97, 1.0], [4.97, -0.5]]


@pytest.fixture
def read(tmp_path):
    def write_and_load(content, name="tanks.csv"):
        (tmp_path / name).write_bytes(content.encode() if isinstance(content, str) else content)
        return load_cascaded_tanks(tmp_path / name)

    return write_and_load


def test_the_simulator_is_seeded_and_overflows():
    assert_same(simulate_tanks(50, seed=1), simulate_tanks(50, seed=1))
    assert not np.allclose(simulate_tanks(50, seed=1), simulate_tanks(50, seed=2))
    u, y, _, y_test = simulate_tanks(5000, noise_std=0)
    assert y.min() > 0 and y.max() == 10 and not np.allclose(y, y_test)
    # In the long run the water that the pump gives leaves by the square-root outlet.
    assert 0.052 * np.sqrt(y).mean() == pytest.approx(0.043 * u.mean(), rel=0.03)


@pytest.mark.parametrize(
    "content",
    [
        PUBLISHED,
        PUBLISHED.encode("utf-8-sig"),
        PUBLISHED.replace(",", "\t").encode("utf-16"),
        PUBLISHED.replace("\n", "\r\n"),
        PUBLISHED.replace("\n", "\r"),
        PUBLISHED.replace(",", ";").replace(".", ","),
        "sep=;\n" + PUBLISHED.replace(",", ";"),
        PUBLISHED.upper().replace('"', " "),
        "Tanks, März\n\n".encode("cp1252") + PUBLISHED.replace("\n", "\n,,,,,\n\n").encode(),
        'yVal,yEst,uVal,uEst\n"4,97","5,205","0,97","3,25"\n-5E-1,5.21,1,3.2',
    ],
)
def test_as_spreadsheets_save_it(read, content):
    assert_same(read(content), EXPECTED)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "no line is a header"),
        (PUBLISHED.replace("yVal", "out"), "lacks yVal"),
        (PUBLISHED.replace("Ts", "uest"), "uEst twice"),
        (PUBLISHED.splitlines()[0], "above zero"),
        (PUBLISHED.replace("5.21", ""), "line 3, column yEst, has no value"),
        (PUBLISHED.replace("5.21", "nan"), "line 3, column yEst, has 'nan'"),
        (PUBLISHED.replace("3.25", "#N/A"), "line 2, column uEst, has '#N/A'"),
        (PUBLISHED.replace(".", ","), "line 2 has more values.*decimal commas"),
        (b"PK\x03\x04rest", "workbook"),
        (b"MATLAB 5.0 and no more", "damaged"),
    ],
)
def test_names_the_cause(read, content, message):
    with pytest.raises(ValueError, match=f"tanks.csv.*{message}"):
        read(content)


def test_mat_files(tmp_path):
    variables = dict(zip(("uEst", "yEst", "uVal", "yVal"), np.array(EXPECTED)[:, :, None]))
    savemat(tmp_path / "a.mat", variables)
    assert_same(load_cascaded_tanks(tmp_path / "a.mat"), EXPECTED)
    savemat(tmp_path / "a.mat", {"uEst": [1.0]})
    with pytest.raises(ValueError, match="lacks the variables yEst"):
        load_cascaded_tanks(tmp_path / "a.mat")
    with pytest.raises(FileNotFoundError, match="published at"):
        load_cascaded_tanks(tmp_path / "b.mat")


def test_the_published_files_agree(data_folder):
    csv, mat = (data_folder / "cascaded_tanks" / f"dataBenchmark.{end}" for end in ("csv", "mat"))
    assert np.shape(load_cascaded_tanks(csv)) == (4, 1024)
    assert_close(load_cascaded_tanks(csv), load_cascaded_tanks(mat), 1e-4)
