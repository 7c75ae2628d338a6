"""The strategy of trees. `trees` tells it whole: a pilot gives an allocation, and that and a budget give a plan."""
