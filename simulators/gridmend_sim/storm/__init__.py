"""Storms: a service under every kind of trouble at once, in virtual time, from one seed."""

from gridmend_sim.storm.draw import draw_storm
from gridmend_sim.storm.model import SITE, Breach, Outcome, Settings, Storm
from gridmend_sim.storm.service import Service
from gridmend_sim.storm.world import run_storm

__all__ = ["SITE", "Breach", "Outcome", "Service", "Settings", "Storm", "draw_storm", "run_storm"]
