"""The exchange's side of every protocol, a seeded market, and plain reference books to test the real ones with."""

from ittod.sim.day import Day, file_day, market_day
from ittod.sim.faults import Faults, Impairment
from ittod.sim.lag import Lags
from ittod.sim.logins import LoginRules, SecondLogin
from ittod.sim.mold import MoldLine, answer_request, end_packet, mold_packet
from ittod.sim.plant import Plant, plant_day
from ittod.sim.reference import Reference
from ittod.sim.server import Simulator
from ittod.sim.session import Session
from ittod.sim.soup import Padding, SoupCounters, SoupServer, SoupSettings
from ittod.sim.spin import glimpse_layouts, take_spin

__all__ = [
    "Day",
    "Faults",
    "Impairment",
    "Lags",
    "LoginRules",
    "MoldLine",
    "Padding",
    "Plant",
    "Reference",
    "SecondLogin",
    "Session",
    "Simulator",
    "SoupCounters",
    "SoupServer",
    "SoupSettings",
    "answer_request",
    "end_packet",
    "file_day",
    "glimpse_layouts",
    "market_day",
    "mold_packet",
    "plant_day",
    "take_spin",
]
