"""A small diffusion model that forecasts a week of Seattle's daily high and low temperatures. See README.md here."""

from .network import SHAPE, STEPS, load_network, make_scheduler
from .series import Dates, celsius, held_out

__all__ = ["SHAPE", "STEPS", "Dates", "celsius", "held_out", "load_network", "make_scheduler"]
