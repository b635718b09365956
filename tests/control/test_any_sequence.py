"""Whatever the field says, however senseless, the machine neither fails nor forgets itself."""

from hypothesis import given, settings
from hypothesis import strategies as st

from gridmend.runtime.journal.replay import replay
from gridmend_contracts import Source, Switch
from support.bench import Bench
from support.small import network

PLAIN = network(
    "s-a a-b b=c c-d a-e d/e d/t t-f f/b",
    dict.fromkeys("abcdef", 300),
    "st",
    ratings_kva={"dt": 700},
)
NETWORK = PLAIN.model_copy(
    update={
        "switches": (
            *PLAIN.switches,
            Switch(id="le", load="e", controller="ae"),
            Switch(id="bc", branch="bc", kind="fuse", controlled=False),
        ),
        "sources": (*PLAIN.sources, Source(id="pv", bus="c", kind="generator", p_kw=(200,))),
    }
)
SWITCHES = st.sampled_from([switch.id for switch in NETWORK.switches])
ELEMENTS = st.sampled_from(
    [f"{kind}:{name}" for kind, ids in NETWORK.ids().items() for name in ids]
)
FLAGS = st.dictionaries(
    st.sampled_from(["lockout", "fault_seen", "tagged", "hot_line", "remote"]), st.booleans()
)
NUMBERS = st.sampled_from([0, 1e-9, 1, 300, -300, 1e9, -1e9])
READINGS = st.dictionaries(st.sampled_from(["p_kw", "q_kvar", "v_pu", "i_a"]), NUMBERS)
AGES = st.sampled_from([0, 0, 0, 100, -100, 6e10, -2e11])


def report(bench, switch, closed, flags):
    bench.report(switch, closed, **flags)


def lose_position(bench, switch, age_s):
    bench.send(f"switch/{switch}/state", position="unknown", age_s=age_s)


def trip(bench, breaker, fault):
    bench.trip(breaker, fault=fault)


def reuse_fault_id(bench, element, age_s):
    bench.send("fault/f", element=element, active=True, age_s=age_s)


def measure(bench, element, readings, age_s):
    bench.measure(element, age_s=age_s, **readings)


def connect(bench, controller, online):
    bench.send(f"controller/{controller}/status", online=online)


def jam(bench, switch):
    bench.stuck ^= {switch}


def request(bench, action, element, mode):
    plan_id = bench.last.get("plan", {}).get("plan_id", "none")
    bench.ask(action, plan_id=plan_id, element=element, mode=mode)


def act(function, *strategies):
    return st.tuples(st.just(function), *strategies)


ACTS = st.one_of(
    act(report, SWITCHES, st.booleans(), FLAGS),
    act(lose_position, SWITCHES, AGES),
    act(trip, st.sampled_from(["sa", "tf"]), st.none() | ELEMENTS),
    act(Bench.fault, ELEMENTS, st.booleans()),
    act(reuse_fault_id, ELEMENTS, AGES),
    act(measure, ELEMENTS, READINGS, AGES),
    act(connect, SWITCHES, st.booleans()),
    act(jam, SWITCHES),
    act(
        request,
        st.sampled_from(["approve", "abort", "mode", "reset"]),
        ELEMENTS | st.sampled_from(["all", "event"]),
        st.sampled_from(["off", "advise", "auto"]),
    ),
    act(Bench.start),
)


@settings(max_examples=120)
@given(
    st.lists(st.tuples(ACTS, st.sampled_from([0, 0, 0.06, 0.3, 5, 90])), min_size=6, max_size=25),
    st.booleans(),
)
def test_the_journal_replays_and_the_service_comes_to_rest(acts, cautious):
    careful = {"interrupt_healthy": False, "unconfirmed": "unknown", "cold_load_factor": 1.5}
    bench = Bench(NETWORK, ["bc"], **careful if cautious else {})
    for (function, *arguments), seconds in acts:
        function(bench, *arguments)
        bench.run(seconds)
    bench.run(2000)
    assert bench.run(500) == ""
    assert "bc" not in {switch for switch, _ in bench.bodies}
    assert not replay(bench.service.journal).differences
