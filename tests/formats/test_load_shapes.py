"""Forecasts from OpenDSS load shapes, against OpenDSS's own daily and yearly simulations."""

from datetime import UTC, datetime
from pathlib import Path

import numpy as np
import pytest
from dss import DSS

from gridmend.formats import read_network
from gridmend.formats.forecast import ForecastOptions, read_forecast, read_profile
from gridmend_contracts import InputError

MODEL = """
new circuit.site basekv=12.47 bus1=a mvasc3=1e6 mvasc1=1e6
new loadshape.office npts=6 interval=1 mult=(0.2 0.4 1 0.9 0.5 0.3)
new loadshape.pump npts=4 minterval=30 useactual=yes mult=(10 70 40 20) qmult=(1 7 4 2)
new loadshape.ramp npts=3 hour=(1 3 6) mult=(0.5 1.5 0.2)
new loadshape.season npts=8 interval=1 mult=(file=season.txt) action=normalize
new loadshape.sun npts=6 interval=1 mult=(0 0.3 0.8 1 0.6 0)
new load.Office bus1=a kv=12.47 kw=100 daily=office yearly=season
new load.pump bus1=a kv=12.47 daily=pump
new load.ramp bus1=a kv=12.47 kw=30 daily=ramp
new load.steady bus1=a kv=12.47 kw=7 daily=office status=fixed
new storage.roof bus1=a kv=12.47
new pvsystem.roof bus1=a kv=12.47 pmpp=60 kva=50 irradiance=0.9 daily=sun
set loadmult=1.5 voltagebases=[12.47]
calcv
"""


@pytest.fixture
def model(tmp_path):
    (tmp_path / "season.txt").write_text("\n".join("12345678"))
    (path := tmp_path / "site.dss").write_text(MODEL)
    return path


def simulated(path: Path, mode: str, hours: int, elements: list[str]) -> np.ndarray:
    """The kW of each element in OpenDSS at the end of each hour."""
    DSS.AllowChangeDir = False
    engine = DSS.NewContext()
    engine.Text.Command = f'redirect "{path}"'
    engine.Text.Command = f"set mode={mode} stepsize=1h number=1 tolerance=1e-8"
    kw = np.zeros((len(elements), hours))
    for hour in range(hours):
        engine.Text.Command = "solve"
        for row, name in enumerate(elements):
            engine.ActiveCircuit.SetActiveElement(name)
            kw[row, hour] = abs(engine.ActiveCircuit.ActiveCktElement.Powers[::2].sum())
    return kw


@pytest.mark.parametrize(("read", "mode"), [(read_forecast, "daily"), (read_profile, "yearly")])
def test_shapes_give_what_opendss_simulates(model, read, mode):
    got = read(model, read_network(model), ForecastOptions(hours=11))
    names = {"load:office": "load.office", "load:pump": "load.pump", "load:ramp": "load.ramp"}
    names["source:roof.2"] = "pvsystem.roof"
    assert got.p_kw.keys() == names.keys() and got.period_min == 5
    at_each_hour = np.array([got.p_kw[name][11::12] for name in names])
    assert at_each_hour == pytest.approx(simulated(model, mode, 11, [*names.values()]), abs=0.01)
    assert any("load:steady" in note for note in got.notes)


def test_a_daily_shape_begins_at_midnight_of_the_start(model):
    start = datetime(2026, 7, 1, 2, tzinfo=UTC)
    forecast = read_forecast(
        model, read_network(model), ForecastOptions(period_min=60, start=start)
    )
    assert forecast.start == start
    assert forecast.p_kw["load:office"] == pytest.approx([150, 135, 75, 45, 30, 60])


def test_the_points_of_a_shape_with_no_npts_are_counted(model):
    model.write_text(MODEL.replace("sun npts=6 interval=1", "sun\n~"))
    forecast = read_forecast(model, read_network(model), ForecastOptions(period_min=60))
    assert forecast.p_kw["source:roof.2"] == pytest.approx([0, 16.2, 43.2, 50, 32.4, 0])


def test_a_model_with_no_shapes_or_too_many_points_is_refused(model):
    network = read_network(model)
    model.write_text(MODEL.replace("npts=8 interval=1", "npts=8 interval=99999"))
    with pytest.raises(InputError, match=r"site\.dss: .* over the limit"):
        read_profile(model, network)
    model.write_text("new circuit.bare")
    with pytest.raises(InputError, match=r"site\.dss: no load or PV system"):
        read_forecast(model, network)
