"""Pictures. Each function returns a matplotlib `Figure`, which `figure.savefig(path)` writes without a display."""

from .branches import trees
from .budgets import error_by_budget, error_by_steps, profile
from .distributions import cdf, exceedance
from .forecasts import fan_chart, rank_histogram

__all__ = ["cdf", "error_by_budget", "error_by_steps", "exceedance", "fan_chart", "profile", "rank_histogram", "trees"]
