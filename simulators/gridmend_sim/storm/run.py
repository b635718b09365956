"""Runs one storm, and then the calm that follows it.

In the calm no message is lost, equipment is repaired, clocks are set right, and every controller
reports. Tags and unrepaired faults stay.

A latch is a block that the service keeps until an operator resets it. If the storm gave any cause
for one, crews report every fault and reset the indicators, and an operator resets `all`. With a low
cap on operations or a short window, the operator resets again for as long as the last reset led to
a command, up to six times in all.

A storm with islands may have a second calm, after the first is judged. In that calm a lost supply
returns, and in three storms out of five every fault is repaired and every tag removed.
"""

from collections import Counter
from datetime import UTC, datetime, timedelta
from functools import partial

from gridmend_contracts import scenario as events
from gridmend_contracts import topics
from gridmend_sim.field import Field
from gridmend_sim.physics.settling import longest_settling_s
from gridmend_sim.plant import Plant
from gridmend_sim.storm import crew, meter_check
from gridmend_sim.storm.draw import EARLIEST_S
from gridmend_sim.storm.final_check import FinalCheck
from gridmend_sim.storm.firmware import Firmware
from gridmend_sim.storm.host import Host
from gridmend_sim.storm.judge import Judge
from gridmend_sim.storm.model import MessageErrors, Outcome, Settings, Storm, Unaided
from gridmend_sim.storm.parallel_watch import ParallelWatch
from gridmend_sim.storm.quirks import Noise
from gridmend_sim.storm.service import Service
from gridmend_sim.storm.virtual_broker import TRANSIT_S

START = datetime(2030, 1, 1, tzinfo=UTC)
LONGEST_CALM_S = 3600.0
MOST_RESETS = 6
MOST_WAKINGS = 50_000


class _RestlessError(Exception):
    """The service never comes to rest."""


def run_storm(storm: Storm, plant: Plant, service: Service) -> Outcome:
    """Runs a storm against a service that has not yet started, and returns the outcome.

    The plant is reset first, so one plant can be used for many storms.
    """
    return _StormRun(storm, plant, service).run()


def _clock(at_s: float) -> datetime:
    return START + timedelta(seconds=at_s)


class _StormRun:
    """One storm in progress: the field, the service's host and the judge, on one virtual clock."""

    def __init__(self, storm: Storm, plant: Plant, service: Service) -> None:
        self.storm, self.plant = storm, plant
        self.counts = Counter(f"{event.kind} events" for event in storm.scenario.events)
        self.field = Field(plant, storm.scenario, _clock)
        self.field.witness = self.judge = Judge(self.field, self.counts, storm)
        self.host = Host(storm, service, self.field, self.judge, self.counts, _clock)
        self.firmware = Firmware(storm, self.field, self.counts)
        watch = ParallelWatch(storm, self.field, self.host, self.judge, self.counts)
        self.judge.on_parallel = watch.begin
        self.wakings = 0
        self.small_skew_s = storm.settings.ack_timeout_s / 4
        """The largest error in a controller's clock at which commands still expire safely."""

    def run(self) -> Outcome:
        final_check = FinalCheck(self.storm, self.field, self.judge)
        unaided = Unaided()
        try:
            self.play_trouble()
            self.calm()
            alone = final_check.supplied()
            meter_check.judge_false_closes(self.storm, self.field, self.judge)
            self.assist()
            if not self.has_tight_limits():
                meter_check.judge_voltages(self.field, self.judge)
            unaided = final_check.compare(alone)
            if self.mend(final_check):
                self.run_until_quiet()
                self.assist()
        except _RestlessError as error:
            self.judge.breach("restless", str(error))
        least_kw = final_check.judge_supply()
        final_check.judge_normality()
        return Outcome(
            seed=self.storm.seed,
            breaches=tuple(self.judge.breaches),
            excused=tuple(self.judge.excused),
            counts=dict(sorted((+self.counts).items())),
            served_kw=self.plant.served_kw(),
            floor_kw=least_kw,
            unaided=unaided,
            timeline=tuple(self.field.timeline),
        )

    def play_trouble(self) -> None:
        """Starts the service and the field, and plays the storm up to the calm."""
        storm, field, host = self.storm, self.field, self.host
        for outage in storm.outages:
            field.agenda.at(outage.at_s, partial(host.begin_outage, outage))
        for move in storm.hand_moves:
            field.agenda.at(move.at_s, partial(crew.move_by_hand, field, move))
        for step in storm.quirks.clock_steps:
            field.agenda.at(step.at_s, partial(host.step_clock, step.offset_s))
        for at_s, controller in storm.quirks.repeats:
            field.agenda.at(at_s, partial(field.telemetry.everything, controller))
        for noise in storm.quirks.noises:
            field.agenda.at(noise.at_s, partial(self.make_noise, noise))
        field.advance(0)
        host.resume()
        for controller in field.stations:
            field.connect(controller)
        field.measure()
        self.run_until(EARLIEST_S)
        host.broker.weather = storm.weather
        self.run_until(storm.calm_s)

    def make_noise(self, noise: Noise) -> None:
        for publication in self.firmware.noise(noise):
            self.host.broker.inject(publication)

    def calm(self) -> None:
        """Ends the trouble, and runs until the service stops sending commands."""
        field = self.field
        self.host.broker.weather = MessageErrors()
        field.note("calm", "the trouble ends, and every controller reports")
        crew.mend_equipment(field, self.small_skew_s)
        self.run_until(self.host.broker.empty_at_s)
        self.run_until_quiet()

    def mend(self, final_check: FinalCheck) -> bool:
        """Begins the second calm, if there is one, and returns whether there is.

        The first calm is judged, and then lost supplies return and any final repairs are made.
        """
        field = self.field
        lost = [grid for grid in self.plant.grids if grid not in self.plant.supplies()]
        if not (lost or self.storm.mended):
            return False
        final_check.judge_supply()
        for grid in lost:
            field.play(events.Supply(at_s=field.agenda.now_s, source=grid, available=True))
        if self.storm.mended:
            crew.mend_everything(field)
        return True

    def assist(self) -> None:
        """Has the crews patrol and the operator reset latches, if the storm gave cause for that."""
        field = self.field
        if self.needs_operator():
            self.counts["resets"] += 1
            crew.patrol(field)
            self.run_until(field.agenda.now_s + 1)
            for count in range(MOST_RESETS):
                reset_s = field.agenda.now_s
                self.host.reset_all()
                self.run_until_quiet()
                # A low cap or a short window stops the work again, so the operator resets again.
                # With cold load there is always a second reset, since the load may have eased only
                # after the first window had closed.
                was_cold = self.storm.settings.cold_load_factor > 1 and not count
                if not self.has_tight_limits() or (
                    self.host.commanded_at_s < reset_s and not was_cold
                ):
                    break

    def has_tight_limits(self) -> bool:
        """Whether the cap on operations or the window may stop the service before it is done."""
        settings = self.storm.settings
        return (
            settings.max_operations < Settings.max_operations
            or settings.window_s < Settings.window_s
            # Islands that fall and start again can use up even the usual cap.
            or (self.counts["starts"] > 0 and self.counts["commands"] > settings.max_operations / 2)
        )

    def needs_operator(self) -> bool:
        """Whether the storm gave the service any cause to set a latch.

        If not, the service must finish the restoration with no help.
        """
        storm = self.storm
        latching = (
            events.Stuck,
            events.Controller,
            events.Sensor,
            events.Operate,
            events.Generator,
        )
        return bool(
            storm.settings.lossy_reports
            or self.has_tight_limits()
            or storm.outages
            or self.counts["mishaps in a parallel"]
            or storm.hand_moves
            or storm.quirks.garblings
            or self.counts["commands lost or late"]
            or self.counts["closes onto a fault"]
            or any(entry.kind in ("failed", "unsafe") for entry in self.field.timeline)
            or self.counts["blows"]
            or self.counts["source trips on overload"]
            or any(
                isinstance(event, latching)
                or (isinstance(event, events.Clock) and abs(event.offset_s) > self.small_skew_s)
                or (isinstance(event, events.Fault) and not (event.reported and event.permanent))
                for event in storm.scenario.events
            )
        )

    def run_until_quiet(self) -> None:
        """Runs until the service has sent no command for longer than all its waits together."""
        settings, began_s = self.storm.settings, self.field.agenda.now_s
        quiet_s = settings.return_delay_s + settings.settle_s + settings.close_hold_s
        quiet_s += 3 * settings.ack_timeout_s + 10 + longest_settling_s(self.plant.network)
        if settings.cold_load_factor > 1:
            quiet_s += settings.cold_load_time_s + settings.pickup_delay_s
        if self.field.metering.buses:
            quiet_s += self.storm.scenario.measurement_interval_s
        if (travel_s := self.storm.scenario.crew_travel_s) is not None:
            quiet_s += travel_s + self.storm.scenario.crew_call_s
        while (end_s := max(began_s, self.host.commanded_at_s) + quiet_s) > self.field.agenda.now_s:
            if end_s > began_s + LONGEST_CALM_S:
                raise _RestlessError(f"still commanding after {LONGEST_CALM_S:g} s of calm")
            self.run_until(end_s)

    def run_until(self, end_s: float) -> None:
        field, host = self.field, self.host
        while True:
            for publication in field.telemetry.take():
                if publication.channel is topics.REQUEST:
                    field.agenda.after(TRANSIT_S, partial(host.request, publication))
                else:
                    host.broker.from_field(self.firmware.write(publication))
            field_s, service_s = field.due_s(), host.due_s()
            if (
                field_s is not None
                and field_s <= end_s
                and (service_s is None or field_s < service_s)
            ):
                field.agenda.step()
            elif service_s is not None and service_s <= end_s:
                self.wake(service_s)
            else:
                field.agenda.skip_to(end_s)
                return

    def wake(self, at_s: float) -> None:
        self.wakings += 1
        if self.wakings > MOST_WAKINGS:
            raise _RestlessError(f"it asked to be woken {MOST_WAKINGS:,} times")
        self.field.agenda.skip_to(at_s)
        self.host.advance()
