"""The strategy for rare events. `ensemble` tells it whole: particles split and merge towards a tail."""
