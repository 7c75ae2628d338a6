"""The call of a stock pipeline: as it is for a plain call, and replayed for trees."""
