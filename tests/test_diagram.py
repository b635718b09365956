from itertools import pairwise

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from gridmend.api.networks import bundled_networks, network_path, read_network
from gridmend.cli import main
from gridmend.diagram import sheets
from gridmend.diagram.layout import Connection, place
from gridmend.diagram.routes import route
from gridmend.diagram.zones import find_zones
from gridmend.network.islands import build_island_grid


def cells_along(path):
    for a, b in pairwise(path):
        assert a[0] == b[0] or a[1] == b[1], "a line is not square"
        steps = round(6 * (abs(a[0] - b[0]) + abs(a[1] - b[1])))
        yield from map(tuple, (6 * np.linspace(a, b, steps + 1)).round().tolist())


@settings(max_examples=40)
@given(st.lists(st.integers(0, 6), max_size=30), st.lists(st.integers(0, 999), max_size=6))
def test_no_line_runs_through_a_point_or_across_another_feeder(reaches, tie_ends):
    count = len(reaches) + 1
    connections = [Connection(max(at - reach, 0), at + 1, True) for at, reach in enumerate(reaches)]
    pairs = zip(tie_ends[::2], tie_ends[1::2], strict=False)
    connections += [Connection(a % count, b % count, False) for a, b in pairs if (a - b) % count]
    placed = place(count, connections, [0])
    points = {tuple(cell): at for at, cell in enumerate((6 * placed.cells).tolist())}
    assert len(points) == count
    used_by = {}
    for link, (first, second) in zip(connections, route(placed, connections), strict=True):
        cells = list(cells_along(first + second))
        assert list(dict.fromkeys(points[c] for c in cells if c in points)) == [link.a, link.b]
        for cell in set(cells) - set(points) if link.closed else ():
            assert used_by.setdefault(cell, link.a) == link.a


@pytest.mark.parametrize("name", bundled_networks())
def test_every_switch_is_drawn_by_buses_and_by_zones(name, monkeypatch):
    grid = build_island_grid(read_network(name))
    zones = find_zones(grid)
    drawn = sheets.draw(grid, zones)
    monkeypatch.setattr(sheets, "MOST_BUSES", 0)
    drawn.append(by_zones := sheets.draw(grid, zones)[0])
    for sheet in drawn:
        switches = {part.switch for part in (*sheet.lines, *sheet.loads)} - {None}
        assert switches == {switch.id for switch in grid.network.switches}
        assert len({point.at for point in sheet.points}) == len(sheet.points) or sheet.kind == "map"
    assert all(line.switch or line.element.startswith("source:") for line in by_zones.lines)


def test_a_map_has_north_at_the_top_and_a_place_for_every_bus():
    network = read_network("ieee13-microgrids")
    buses = [
        bus.model_copy(update={"xy": None}) if bus.id == "652" else bus for bus in network.buses
    ]
    grid = build_island_grid(network.model_copy(update={"buses": tuple(buses)}))
    at = {point.element: point.at for point in sheets.draw(grid, find_zones(grid))[0].points}
    assert at["bus:632"][1] < at["bus:671"][1] and at["bus:646"][0] < at["bus:634"][0]
    assert np.isfinite(at["bus:652"]).all()


def test_a_plot_shows_before_and_after_with_names_as_text(tmp_path):
    network, picture = tmp_path / "named.json", tmp_path / "plan.SVG"
    network.write_text(network_path("baran-wu-33").read_text().replace('"12-22"', '"$x^$ <b>"'))
    assert main(["solve", str(network), "--fault", "bus:8", "--plot", str(picture)]) == 0
    for text in ("bus:8: 2,840 of 3,715 kW", "3 operations: 3,515 of", ">$x^$ &lt;b&gt;<"):
        assert text in picture.read_text()


@pytest.mark.parametrize(
    ("flags", "said"),
    [
        (["--plot", "plan.txt"], "must end in"),
        (["--plot", "absent/plan.png"], "there is no folder absent"),
        (["--plot", "plan.png", "--cases", "cases"], "draws one case"),
    ],
)
def test_a_plot_that_cannot_be_made_is_refused_first(flags, said, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "cases").write_text('{"faults": []}\n' * 2)
    assert main(["solve", "baran-wu-33", *flags]) == 2
    printed = capsys.readouterr()
    assert said in printed.err and not printed.out
