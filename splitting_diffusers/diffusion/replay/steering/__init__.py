"""Running a stock call so that it can pause, and so that others answer for its denoisers, steps and draws."""
