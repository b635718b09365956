"""The cases of the acceptance test, in the order of the report."""

from functools import partial

from gridmend_sim.acceptance.cases import crews, faults, meters, modes, parallels, relays, sheds
from gridmend_sim.acceptance.script import Case

CASES = (
    Case("fault-return", "A fault, its repair and the return to normal", faults.and_return),
    Case("backfeed", "Back-feed from an unknown generator", meters.backfeed),
    Case("no-voltage", "No voltage after a close", meters.no_voltage),
    Case("measured-limit", "A measured voltage past its limit", meters.measured_limit),
    Case("wrong-meter", "A meter with the wrong sign or scale", meters.wrong_meter),
    Case("load-shed", "A trip for load shedding", partial(sheds.alone, "load_shed")),
    Case("underfrequency", "A trip for underfrequency", partial(sheds.alone, "underfrequency")),
    Case("undervoltage", "A trip for undervoltage", partial(sheds.alone, "undervoltage")),
    Case("shed-then-fault", "A fault while load is shed", sheds.then_fault),
    Case("shed-in-incident", "A shed during an incident", sheds.in_incident),
    Case("single-pole", "A single-pole trip", faults.single_pole),
    Case("interrupting", "A transfer past an interrupting rating", relays.interrupting),
    Case("pickup", "A transfer whose load would pass a pickup", relays.pickup),
    Case("reach", "A transfer out of a relay's reach", relays.reach),
    Case("setting-group", "A setting group before a transfer", relays.setting_group),
    Case("group-ignored", "A relay that ignores its new setting group", relays.group_ignored),
    Case("fault-current", "The fault's place, from the breaker's current", faults.fault_current),
    Case("crews", "Manual switching, with each step confirmed", crews.confirmed),
    Case("parallel", "A return to normal through a brief parallel", parallels.brief),
    Case("parallel-stuck", "A parallel whose opening switch fails", parallels.stuck),
    Case("parallel-restart", "A parallel in which the service dies", parallels.restart),
    Case("feeder-modes", "A feeder in off, advise and auto", modes.own_feeder),
    Case("feeder-neighbour", "A feeder in auto beside one that is off", modes.neighbour),
    Case("customers", "Customers interrupted, and customer-minutes", faults.customers),
)
