"""From pilot paths to a table of variance per query and segment."""
