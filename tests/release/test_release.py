"""Programs and pickles of the first release keep working, with the same numbers."""

import json
import subprocess
import sys
from pathlib import Path

import programs
import pytest
from numpy.testing import assert_allclose

RELEASE = Path(__file__).parents[1] / "data" / "release1"


def recorded(name):
    return json.loads((RELEASE / f"{name}.json").read_text())


def assert_recorded(found):
    expected = recorded("numbers")
    assert found
    for name, result in found.items():
        assert result["index"] == expected[name]["index"], name
        assert_allclose(
            result["values"], expected[name]["values"], 1e-7, 1e-14, err_msg=name
        )


def test_names_and_arguments():
    now = programs.names()
    for name, old in recorded("names").items():
        assert name in now
        if old is None:
            continue
        if name.endswith("rate_study"):  # the defaults now depend on the process
            old = [[*a[:2], "None"] if a[0] in ("sizes", "reps") else a for a in old]
        by_position = [a for a in old if a[1].startswith("POSITIONAL")]
        assert now[name][: len(by_position)] == by_position, name
        assert all(argument in now[name] for argument in old), name
        added = [argument for argument in now[name] if argument not in old]
        assert all(default is not None for *_, default in added), name


def test_flags():
    for command, old in recorded("flags").items():
        assert set(old) <= set(programs.flags(command))


@pytest.mark.filterwarnings("ignore:The fit memorizes")
def test_numbers():
    found = programs.plain(programs.used(programs.fitted()) | programs.on_real_data())
    assert found.keys() == recorded("numbers").keys()
    assert_recorded(found)


@pytest.mark.filterwarnings("ignore::DeprecationWarning")
def test_pickles_open_in_a_new_process(tmp_path):
    # k3prf is not imported first, as in a script that only unpickles.
    code = f"""
import json, pickle
objects = pickle.load(open({str(RELEASE / "objects.pickle")!r}, "rb"))
import k3prf, programs
for name in ("filter", "formula", "ensemble", "backtest"):
    assert "===" in str(objects[name].summary())
    objects[name].save({str(tmp_path / "saved")!r})
    k3prf.load({str(tmp_path / "saved")!r}, trusted=True)
assert all(map(repr, objects.values())) and objects["summary"].as_html()
print(json.dumps(programs.plain(programs.used(pickle.loads(pickle.dumps(objects))))))
"""
    here = Path(__file__).parent
    printed = subprocess.check_output([sys.executable, "-c", code], cwd=here)
    assert_recorded(json.loads(printed))
