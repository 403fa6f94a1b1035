import io
import sys

import pandas as pd
import pytest
from numpy.testing import assert_allclose

from k3prf import K3PRF, Ensemble, backtest
from k3prf.cli import main
from k3prf.datasets import load_fred_md
from k3prf.simulation import KernelDGP, rate_study


@pytest.fixture(autouse=True)
def files(panel, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    panel.rename(columns={"x8": "=x8"}).to_csv("own.csv", sep=";", decimal=",")
    (tmp_path / "vague.csv").write_text("date,a\n1/1/2000,1\n2/1/2000,2\n")


def test_bundled_forecast(capsys):
    assert main(["forecast", "--horizon", "2", "--start", "2000"]) == 0
    out = capsys.readouterr().out
    assert "Forecasts of INDPRO (change in the log), with 90% intervals" in out
    assert out.splitlines()[-1].startswith("2026-09")


def test_fred_qd_forecast(fred_qd, capsys):
    assert main(["forecast", str(fred_qd), "--target", "GDPC1", "--horizon", "4"]) == 0
    assert capsys.readouterr().out.splitlines()[-1][4] == "Q"


@pytest.mark.parametrize(("flags", "model"), [("", K3PRF), ("--ensemble", Ensemble)])
def test_forecast_output(panel, flags, model):
    assert (
        main(f"forecast own.csv --target y --horizon 2 --output o.csv {flags}".split()) == 0
    )
    table = pd.read_csv("o.csv", index_col="date")
    assert list(table.index) == ["2012Q3", "2012Q4"]
    assert_allclose(
        table, model(panel["y"], panel).fit().get_forecast(2).summary_frame(0.1)
    )


@pytest.mark.parametrize("end", ["01/10/2005 --dayfirst", "2005", "2005M11", "2005:Q4"])
def test_the_end_date_and_the_aggregate(end):
    line = f"forecast own.csv --target y --aggregate sum --output o.csv --end {end}"
    assert main(line.split()) == 0
    assert pd.read_csv("o.csv").loc[0, ["date", "aggregate"]].tolist() == [
        "2006Q1",
        "sum",
    ]


def test_backtest_output(panel, capsys):
    line = "backtest own.csv --targets =x8 --horizons 1 2 --window 80 --n-jobs 1"
    assert main([*line.split(), "--output", "o.csv"]) == 0
    table = pd.read_csv("o.csv")
    assert_allclose(
        table["forecast"],
        backtest(panel, "x8", [1, 2], window=80).forecasts["forecast"],
    )
    assert set(table["target"]) == {"'=x8"}
    assert main([*line.split(), "--look-ahead"]) == 0
    assert capsys.readouterr().err.startswith(
        "k3prf: warning: This backtest has look-ahead"
    )


def test_rates_through_a_kernel():
    line = "rates --kernel gaussian --sizes 30 --reps 3 --n-jobs 1 --output o.csv"
    assert main(line.split()) == 0
    assert_allclose(
        pd.read_csv("o.csv"), rate_study(KernelDGP("gaussian"), [(30, 30)], 3).errors
    )


def test_rates_output(capsys):
    line = "rates --sizes 30 60x50 --reps 5 --n-jobs 1 --output o.csv"
    assert main(line.split()) == 0
    assert "Theorem 1" in capsys.readouterr().out
    assert_allclose(pd.read_csv("o.csv"), rate_study(None, [(30, 30), (60, 50)], 5).errors)


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("forecast absent.csv --target y", "absent.csv"),
        ("forecast own.csv", "--target"),
        ("forecast own.csv --target gdp", "gdp"),
        ("forecast own.csv --target y --horizon 99", "Too few rows"),
        ("forecast own.csv --target y --horizon two", "invalid int"),
        ("forecast own.csv --target y --start soon", "--start"),
        ("forecast own.csv --target y --output own.csv", "input file"),
        ("forecast own.csv --target y --output no/o.csv", "does not exist"),
        ("forecast own.csv --target y --ensemble --lags 2", "takes none"),
        ("forecast vague.csv --target a", "--dayfirst or --monthfirst"),
        ("forecast own.csv --target y --end 01/10/2005", "ambiguous"),
        ("forecast own.csv --target y --start 2050", "leave no rows"),
        ("backtest own.csv --methods lasso", "must be one of"),
        ("rates --sizes 9000000", "GB"),
    ],
)
def test_errors_take_one_line(line, message, capsys):
    with pytest.raises(SystemExit) as stop:
        raise SystemExit(main(line.split()))
    error, *file_lines = capsys.readouterr().err.splitlines()
    assert not file_lines or "The file begins:" in error + file_lines[0]
    assert stop.value.code
    assert error.startswith("k3prf: error:")
    assert message in error


def test_a_greek_name_on_a_western_console(panel, monkeypatch):
    panel.rename(columns={"y": "Δy"}).to_csv("greek.csv")
    console = io.TextIOWrapper(io.BytesIO(), "cp1252")
    monkeypatch.setattr(sys, "stdout", console)
    assert main(["forecast", "greek.csv", "--target", "Δy"]) == 0
    print(K3PRF(panel["y"].rename("Δz"), panel).fit().summary(), flush=True)
    assert rb"\u0394y" in console.buffer.getvalue()
    assert rb"\u0394z" in console.buffer.getvalue()


def test_auto_answers_in_the_files_units(tmp_path, capsys):
    line = (
        "forecast --auto --target UNRATE CPIAUCSL --start 2012 --output o.csv --plot f.png"
    )
    assert main(line.split()) == 0
    table, last = pd.read_csv("o.csv", index_col="target"), load_fred_md().levels.iloc[-1]
    assert_allclose(table["mean"], last[table.index], 0.08)
    assert (tmp_path / "f.png").read_bytes()[1:4] == b"PNG"
    assert f"{table.loc['CPIAUCSL', 'mean']:.1f} (" in capsys.readouterr().out


def test_the_file_may_follow_the_target():
    assert main(["forecast", "--target", "y", "own.csv"]) == 0


@pytest.mark.parametrize("name", ["Nowcast", "AutoK3PRF", "sheet=", "two  spaces"])
def test_users_text_stays_as_it_is(name, capsys):
    assert main(["forecast", "--target", name]) == 1
    assert f"missing from the data: {name}." in capsys.readouterr().err


def test_workers_advise_flags_too(capsys):
    flags = "--target INDPRO --start 2018 --end 2019 --min-train 99 --n-jobs 2"
    assert main(["backtest", *flags.split()]) == 0
    assert "fewer pairs than --min-train 99" in capsys.readouterr().err
