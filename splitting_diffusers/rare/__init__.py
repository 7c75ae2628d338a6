"""Rare events: particles split and merge by how likely they are to reach a tail."""
