"""From a variance table to split factors, and from those and a budget to trees."""
