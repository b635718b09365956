import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st

from gridmend_contracts import topics

NAMES = st.text(st.sampled_from("%/+#2Ff{}id") | st.characters(codec="utf-8"), min_size=1)


@settings(derandomize=True, deadline=None)
@given(st.sampled_from(topics.CHANNELS), NAMES, NAMES)
@example(topics.FAULT, "{id}", "%2F")
def test_any_site_and_id_survive_a_topic(channel, site, name):
    topic = channel.topic(site, name)
    assert topics.parse_topic(site, topic) == (channel, name if "{id}" in channel.pattern else "")
    assert not {"+", "#"} & set(topic)
    assert topic.count("/") == channel.subscription(site).count("/")


def test_the_spelling_on_the_wire():
    topic = topics.SWITCH_STATE.topic("north", "a/b+c#5% é")
    assert topic == "gridmend/v1/north/switch/a%2Fb%2Bc%235%25 é/state"
    assert topics.SWITCH_STATE.subscription("north") == "gridmend/v1/north/switch/+/state"


@pytest.mark.parametrize(
    "topic",
    [
        "gridmend/v1/northern/plan",
        "gridmend/v2/north/plan",
        "gridmend/v1/north/",
        "gridmend/v1/north/switch/a",
        "gridmend/v1/north/switch/a/b/state",
        "gridmend/v1/north/cable/a/measurement",
    ],
)
def test_other_topics_are_not_ours(topic):
    assert topics.parse_topic("north", topic) is None
