"""Tests which parts of MATLAB the MATPOWER reader interprets, and which it refuses."""

import math

import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from gridmend.formats.matpower.statements import case_fields
from gridmend_contracts import InputError


@pytest.mark.parametrize(
    ("source", "expected"),
    [
        ("x = [50/4 -50/4]", [[12.5, -12.5]]),
        ("x = [5 - 2, 5-2, 5- 2, 5 -2, 5 +2]", [[3, 3, 3, 5, -2, 5, 2]]),
        ("x = [(5 -2) 1]", [[3, 1]]),
        ("x = [1 - 2\n 3-4\n 5]", [[-1], [-1], [5]]),
        ("x = 5 -2", [[3]]),
        ("a = 2; x = [a (3)]", [[2, 3]]),
        ("x = [-2^2, 2^-1, 2^3^2, 1+2*3, 8/2/2, --1]", [[-4, 0.5, 64, 7, 2, 1]]),
        ("x = [1. .5 1e3 1.5E-1 2d2]", [[1, 0.5, 1000, 0.15, 200]]),
        ("x = 1./[2 4] .* [2 2] .^ 2", [[2, 1]]),
        ("x = [Inf -Inf;\n1/0 pi]", [[math.inf, -math.inf], [math.inf, math.pi]]),
        ("x = [12/sqrt(16) cos(acos(1))]", [[3, 1]]),
        ("x = [1, 2, ... it's 5 ]\n 3,\n 4 5 6 % 7 ]\n\n]", [[1, 2, 3], [4, 5, 6]]),
        ("x = [1 2...\n-3]", [[1, 2, -3]]),
        ("x = [1\u00a02] # from a web page", [[1, 2]]),
        ("x = 1;\n%{\nx = 2;\n  %{\n%}\nx = 3;\n%}\n", [[1]]),
        ("%{ only a line comment\nx = 2;\n%}", [[2]]),
        ("s = '100% it''s ]'; t = \"a % b\"; x = 4", [[4]]),
        ("names = {'a%' 'b}'; 'c', 2\n}; x = 4", [[4]]),
        ("a = [1 2]; x = [a' a']", [[1, 1], [2, 2]]),
        ("x = [1:3, 9:-2:6, 3:1]", [[1, 2, 3, 9, 7]]),
        ("a = [1 2; 3 4]; x = [a; 5 6]; x = x(2:end, end)", [[4], [6]]),
        ("x = [1 2; 3 4]; x(:, [2 1]) = x * 10", [[20, 10], [40, 30]]),
        ("x = [1 2; 3 4]; x(:, 1) = [7 8]; x(1, :) = 0", [[0, 0], [8, 4]]),
        ("x = [1 2]; copy = x; copy(1, 1) = 9;", [[1, 2]]),
        ("[~, ~, A, ~, B] = idx_bus(); x = [A B]", [[3, 1]]),
        ("define_constants; x = [VMIN ANGMIN PF MU_PMAX PC1 COST]", [[13, 12, 14, 22, 11, 5]]),
        ("x = 1; if 0\n for k = find(a(end) > 1)\n x = 2; end\n end", [[1]]),
        ("x = 1; on = true; if on, x = 2; end", [[2]]),
        ("x = 1; return\nx = 2", [[1]]),
    ],
)
def test_values(source, expected):
    assert case_fields(source)["x"].values.tolist() == expected


def test_unit_conversions_are_followed(case, read):
    network = read(
        case
        + """
        [PQ, PV, REF, NONE, BUS_I, BUS_TYPE, PD, QD, GS, BS, BUS_AREA, VM, ...
            VA, BASE_KV] = idx_bus;
        [F_BUS, T_BUS, BR_R, BR_X] = idx_brch;
        ohm = (mpc.bus(1, BASE_KV) * 1e3)^2 / (mpc.baseMVA * 1e6);
        mpc.branch(:, [BR_R BR_X]) = mpc.branch(:, [BR_R BR_X]) / ohm;
        mpc.bus(:, [PD, QD]) = mpc.bus(:, [PD, QD]) / 1e3;
        mpc.bus(:, QD) = mpc.bus(:, PD) * sin(acos(0.8));
        """
    )
    assert (network.branches[1].r_ohm, network.branches[1].x_ohm) == (((0.03,),), ((0.04,),))
    assert network.loads[0].total_kva == 1.5 + 0.9j


@pytest.mark.parametrize(
    "rewrite",
    [
        lambda text: text.replace("mpc", "feeder"),
        lambda text: text.replace("mpc", "feeder").partition("\n")[2],
        lambda text: text.replace("mpc = three", "[mpc] = three()") + "end\n% done",
        lambda text: text.replace("mpc =", "[baseMVA, bus, gen, branch] =").replace("mpc.", ""),
        lambda text: text.replace(";\n", "\n"),
        lambda text: text.replace(";\n", ";"),
        lambda text: text.replace("\n", "\r\n").encode("utf-16"),
        lambda text: ("% Automação\n" + text).encode("cp1252"),
    ],
    ids=["struct", "script", "end", "version-1", "no-semicolons", "one-line", "utf-16", "cp1252"],
)
def test_other_ways_to_write_a_case(case, read, rewrite):
    assert read(rewrite(case)) == read(case)


@pytest.mark.parametrize(
    ("statement", "cause"),
    [
        ("for k = 1:3, end", "cannot follow a statement that starts with 'for'"),
        ("disp('hello');", "cannot follow a statement that starts with 'disp'"),
        ("mpc = scale_load(2, mpc);", "cannot follow 'scale_load'"),
        ("[a, b] = size(mpc.bus);", "cannot follow a call to 'size'"),
        ("[a b c d e f g h] = idx_cost;", "gives only 7 values"),
        ("mpc.bus(:, PD) = 0;", "cannot follow 'PD'"),
        ("mpc.bus(4, 1) = 0;", "no row 4 in a 3 by 13 matrix"),
        ("mpc.bus(1, 1.5) = 0;", "no column 1.5"),
        ("mpc.bus(2) = 0;", "both a row and a column"),
        ("mpc.bus(2, :) = [];", "cannot put a 0 by 0 matrix into 1 by 13"),
        ("x = [1 2; 3 4] * [1 2; 3 4];", "matrix algebra"),
        ("x = 1 / [1 2];", "matrix algebra"),
        ("x = [1 2] + [1 2 3];", "1 by 2 matrix on one side and 1 by 3"),
        ("x = 'a' + 1;", "expected numbers"),
        ("x = 1 > 2;", "found '>'"),
        ("x = [1 2i];", "between cells, found 'i'"),
        ("x = [1.2.3];", "between cells"),
        ("x = [\u22121];", "found '\u2212'"),
        ("x = [1 2\n3 4", "'[' is never closed"),
        ("%{\nx = 1", "block comment is never closed"),
        ("if 0, x = 1; else x = 2; end", "'else'"),
        ("if 1, x = 1; else x = 2; end", "'else'"),
        ("if 0\n", "has no 'end'"),
        ("if 1\n", "has no 'end'"),
        ("end, mpc.baseMVA = 1;", "expected nothing after"),
        ("x = " + "(" * 33 + "1" + ")" * 33, "nest more than 32"),
        ("mpc.version = '3';", "the case is version 3, and this gridmend reads up to 2"),
        ("x = 1:1e12;", "range is limited"),
        ("x = 1:Inf:2;", "range needs finite numbers"),
        ("x = 1:3e6; y = [x x];", "matrix is limited"),
        ("k = (1:3000) * 0 + 1; x = mpc.bus(k, k);", "matrix is limited"),
        ("x = 1:3e6;" + "y = x;" * 20, "cells in all"),
        pytest.param("x = [" + "1;" * 250_001 + "]", "matrix is limited", id="rows"),
        pytest.param(";" * 500_001, "tokens", id="tokens"),
    ],
)
def test_refused_by_line(case, refusal, statement, cause):
    message = refusal(case + statement)
    assert message.startswith("line 15: ")
    assert cause in message


def test_lines_are_counted_through_comments_and_continuations(case, refusal):
    assert refusal("%{\n\n%}\n" + case + "x = [1 ...\n 2];\nwhile").startswith("line 20: ")


@pytest.mark.parametrize("cell", ["0.25", "1/4"])
def test_a_short_row_is_named(case, refusal, cell):
    message = refusal(case.replace("3 1 0.25 0.1", f"3 1 {cell}"))
    assert message.startswith("line 6: 12 columns here, after 13")


def test_two_cases_in_one_script(refusal):
    assert refusal("a.bus = 1; b.bus = 1;") == "holds more than one case: a and b"


_PIECES = [*"[](){};,:'\"%=-*/^~\n 0", "...", "end", "if ", "NaN", "Inf", "1e308", "[]", "mpc.bus"]


@settings(
    derandomize=True,
    max_examples=300,
    deadline=None,
    suppress_health_check=[HealthCheck.function_scoped_fixture],
)
@given(data=st.data())
def test_a_damaged_case_is_read_or_refused(case, read, data):
    text = case + "mpc.bus(2:end, [3 4]) = mpc.bus(2:3, 3:4) / sqrt(4);\n"
    for _ in range(data.draw(st.integers(1, 3))):
        at, cut = data.draw(st.integers(0, len(text))), data.draw(st.integers(0, 3))
        text = text[:at] + data.draw(st.sampled_from(_PIECES)) + text[at + cut :]
    try:
        assert read(text).sources
    except InputError as error:
        assert "case.m: " in str(error)
        assert "\n" not in str(error)
